package main

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

const canEvict = true

// evict takes a file out of the page cache.
func evict(f *os.File) error {
	return errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}
