package disk

import "golang.org/x/sys/unix"

func usageAt(path string) (usage, error) {
	var s unix.Statfs_t
	err := unix.Statfs(path, &s)
	//nolint:unconvert // the field types differ between systems
	return usage{freeBytes: int64(s.F_bavail) * int64(s.F_bsize), inodes: int64(s.F_files), freeInodes: int64(s.F_favail)}, err
}
