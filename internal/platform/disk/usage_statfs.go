//go:build unix && !linux && !netbsd && !openbsd && !solaris

package disk

import "golang.org/x/sys/unix"

// usageAt counts blocks in Bsize, which on these systems is the size of a fragment.
func usageAt(path string) (usage, error) {
	var s unix.Statfs_t
	err := unix.Statfs(path, &s)
	//nolint:unconvert // the field types differ between systems
	return usage{freeBytes: int64(s.Bavail) * int64(s.Bsize), inodes: int64(s.Files), freeInodes: int64(s.Ffree)}, err
}
