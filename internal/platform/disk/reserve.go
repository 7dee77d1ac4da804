package disk

// Badger and Pebble exit the process, or wait forever, if space, inodes or file
// descriptors run out under them. These checks come first.

import (
	"cmp"
	"fmt"
	"os"

	"github.com/ringshard/ringshard/backend"
)

// spareFiles is how many files a flush and a compaction may create before they remove any.
const spareFiles = 16

// NeedToRead returns an error unless the process can open so many files and a few more.
func NeedToRead(files int) error { return needDescriptors(files + spareFiles) }

// NeedToWrite returns an error unless a few new files, of n bytes in all, can be made in dir.
func NeedToWrite(dir string, n int64) error {
	space, err := SpaceAt(dir)
	if err == nil && space.Inodes < spareFiles {
		err = fmt.Errorf("%w: %s has %d inodes free and needs %d; remove some files and try again",
			backend.ErrNoSpace, dir, space.Inodes, spareFiles)
	}
	return cmp.Or(err, needWritable(dir), space.need(dir, n), needDescriptors(spareFiles/2))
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
	return NeedToWrite(path, reserve+size)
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
