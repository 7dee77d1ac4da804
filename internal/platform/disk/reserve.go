package disk

// Badger and Pebble exit the process, or wait forever, if space or file
// descriptors run out under them. These checks come first.

import (
	"cmp"
	"fmt"
	"os"

	"github.com/ringshard/ringshard/backend"
)

// NeedToOpen returns an error unless n bytes are free under path, and the process
// can open so many files and a few more.
func NeedToOpen(path string, n int64, files int) error {
	return cmp.Or(Need(path, n), needDescriptors(files+16))
}

// NeedToApply returns an error unless a commit leaves reserve bytes and some
// descriptors to spare. One that only deletes, beside its record of bookkeeping,
// may use half of the reserve, so that data can still be taken off a full disk.
func NeedToApply(path string, reserve int64, ops []backend.Op) error {
	var puts, size int64
	for _, op := range ops {
		if size += int64(len(op.Key) + len(op.Value)); op.Value != nil {
			puts++
		}
	}
	if puts <= 1 {
		reserve /= 2
	}
	return cmp.Or(Need(path, reserve+size), needDescriptors(8))
}

func needDescriptors(n int) error {
	for range n {
		f, err := os.Open(os.DevNull)
		if err != nil {
			return fmt.Errorf("no file descriptors to spare; raise the limit (ulimit -n): %w", err)
		}
		defer func() { _ = f.Close() }() // nothing was written
	}
	return nil
}
