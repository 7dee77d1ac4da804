//go:build netbsd || solaris

package disk

import "golang.org/x/sys/unix"

func usageAt(path string) (usage, error) {
	var s unix.Statvfs_t
	err := unix.Statvfs(path, &s)
	//nolint:unconvert // the field types differ between systems
	return usage{freeBytes: int64(s.Bavail) * int64(s.Frsize), inodes: int64(s.Files), freeInodes: int64(s.Favail)}, err
}
