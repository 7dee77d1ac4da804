//go:build unix && !aix

package standin

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// RenamesOpenFiles says whether a file can be renamed, or replaced, while it is open.
const RenamesOpenFiles = true

func tryLock(file *os.File, shared bool) (bool, error) {
	how := unix.LOCK_EX
	if shared {
		how = unix.LOCK_SH
	}
	err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EINTR) {
		return false, nil
	}
	return err == nil, err
}

func unlock(file *os.File) error { return unix.Flock(int(file.Fd()), unix.LOCK_UN) }
