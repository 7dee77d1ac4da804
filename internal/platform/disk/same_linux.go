package disk

import (
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

// leadsTo reports whether path leads to a file. It does not ask for the file's times: once
// they have been read, Linux stamps the next write exactly, and its sync must write the inode too.
func leadsTo(path string, file fs.FileInfo) (bool, error) {
	var now unix.Statx_t
	was, known := file.Sys().(*syscall.Stat_t)
	if known && unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_INO, &now) == nil &&
		now.Ino == was.Ino && unix.Mkdev(now.Dev_major, now.Dev_minor) == uint64(was.Dev) { //nolint:unconvert // it is narrower on some processors
		return true, nil
	}
	return statLeadsTo(path, file)
}
