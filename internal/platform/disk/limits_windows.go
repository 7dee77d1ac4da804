package disk

import (
	"errors"
	"math"
	"path/filepath"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/windows"
)

func isFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL) ||
		errors.Is(err, windows.ERROR_DISK_QUOTA_EXCEEDED)
}

func spaceAt(path string) (Space, error) {
	volume := filepath.VolumeName(path) + `\`
	name, err := windows.UTF16PtrFromString(volume)
	if err != nil {
		return Space{}, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	return Space{Device: xxhash.Sum64String(volume), Free: int64(free), Inodes: math.MaxInt64}, err
}

// NeedAddressSpace returns nil, since Windows sets a process no such limit.
func NeedAddressSpace(int64) error { return nil }

// NeedFileSize returns nil, since Windows sets a process no such limit.
func NeedFileSize(int64) error { return nil }

// MaxDescriptors returns the largest number, since Windows sets a process no such limit.
func MaxDescriptors() uint64 { return math.MaxUint64 }

func needWritable(string) error { return nil }
