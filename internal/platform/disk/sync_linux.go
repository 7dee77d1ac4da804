package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// SyncData makes a file's contents and size durable, but not its times.
func SyncData(f *os.File) error {
	for {
		if err := unix.Fdatasync(int(f.Fd())); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fdatasync", err)
		}
	}
}

// WritesBack says that WriteBack works on this system, unless a sandbox refuses it.
const WritesBack = true

// WriteBack waits for those writes to a file that are on their way to the disk, and sends the
// rest off. It makes nothing durable. A write that it reports as failed is not reported
// again by a later sync, so the caller must treat the error as that sync's.
func WriteBack(f *os.File) (err error) {
	control(f, func(fd int) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WAIT_BEFORE|unix.SYNC_FILE_RANGE_WRITE)
		}
	})
	return os.NewSyscallError("sync_file_range", err)
}
