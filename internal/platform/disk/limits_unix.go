//go:build unix

package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"math"

	"golang.org/x/sys/unix"
)

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func spaceAt(path string) (Space, error) {
	var file unix.Stat_t
	var usage usage
	err := unix.Stat(path, &file)
	if err == nil {
		usage, err = usageAt(path)
	}
	if err != nil {
		return Space{}, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	if usage.inodes <= 0 { // the file system makes them as it needs them
		usage.freeInodes = math.MaxInt64
	}
	//nolint:unconvert // the field's type differs between systems
	return Space{Device: uint64(file.Dev), Free: usage.freeBytes, Inodes: usage.freeInodes}, nil
}

// usage is what each system's own call says of a file system.
type usage struct{ freeBytes, inodes, freeInodes int64 }

// NeedAddressSpace returns an error unless the process can map n more bytes.
func NeedAddressSpace(n int64) error {
	probe, err := unix.Mmap(-1, 0, int(min(n, math.MaxInt)), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return fmt.Errorf("no memory to map %d MiB; raise the limit on address space (ulimit -v): %w", n>>20, err)
	}
	return unix.Munmap(probe)
}

// NeedFileSize returns an error unless the process may write a file of n bytes.
func NeedFileSize(n int64) error {
	var limit unix.Rlimit
	//nolint:unconvert // the field's type differs between systems
	if err := unix.Getrlimit(unix.RLIMIT_FSIZE, &limit); err != nil || uint64(limit.Cur) >= uint64(n) {
		return err
	}
	return fmt.Errorf("the engine needs files of %d MiB; raise the limit on their size (ulimit -f): %w", n>>20, unix.EFBIG)
}

// MaxDescriptors returns how many files the process may have open.
func MaxDescriptors() uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxUint64
	}
	return uint64(limit.Cur) //nolint:unconvert // the field's type differs between systems
}

// needWritable returns an error if the mode or the mount of a folder forbids new files.
func needWritable(dir string) error {
	const write = 2
	// Access asks for the real user, who is not the one that writes after a seteuid.
	if err := unix.Access(dir, write); errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES) && unix.Getuid() == unix.Geteuid() {
		return &fs.PathError{Op: "write to", Path: dir, Err: err}
	}
	return nil
}
