package disk

import (
	"cmp"

	"golang.org/x/sys/unix"
)

func usageAt(path string) (usage, error) {
	var s unix.Statfs_t
	err := unix.Statfs(path, &s)
	return usageOf(&s), err
}

// usageOf counts blocks in Frsize. Bsize is only the best size for a transfer, which on FUSE and
// virtiofs can be hundreds of times larger.
//
//nolint:unconvert // the field types differ between processors
func usageOf(s *unix.Statfs_t) usage {
	block := cmp.Or(int64(s.Frsize), int64(s.Bsize))
	return usage{freeBytes: int64(s.Bavail) * block, inodes: int64(s.Files), freeInodes: int64(s.Ffree)}
}
