//go:build unix

package disk

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func spaceAt(path string) (Space, error) {
	var file unix.Stat_t
	var system unix.Statfs_t
	err := unix.Stat(path, &file)
	if err == nil {
		err = unix.Statfs(path, &system)
	}
	if err != nil {
		return Space{}, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	//nolint:unconvert // the field types differ between systems
	return Space{Device: uint64(file.Dev), Free: int64(system.Bavail) * int64(system.Bsize)}, nil
}
