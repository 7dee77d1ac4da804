//go:build unix && !aix && !solaris

package bolt

import (
	"os"

	"golang.org/x/sys/unix"
)

// abandon frees a file that bbolt has lost hold of. The leaked memory map would
// keep the lock past Close.
func abandon(f *os.File) {
	_ = unix.Flock(int(f.Fd()), unix.LOCK_UN)
	_ = f.Close()
}
