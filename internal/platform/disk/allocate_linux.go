package disk

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// Allocate takes n bytes of a folder's disk, without writing them, until the result is closed or
// the process ends. It fails where the file system cannot do that.
func Allocate(dir string, n int64) (io.Closer, error) {
	file, err := os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, FileMode)
	if err != nil {
		return nil, err
	}
	// Each piece is short enough to end between two of the runtime's signals.
	const piece = 4 << 20
	for done := int64(0); done < n; {
		switch err := unix.Fallocate(int(file.Fd()), 0, done, min(piece, n-done)); {
		case err == nil:
			done += piece
		case !errors.Is(err, unix.EINTR):
			return nil, errors.Join(err, file.Close())
		}
	}
	return file, nil
}
