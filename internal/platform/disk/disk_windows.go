package disk

import (
	"errors"
	"path/filepath"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/windows"
)

func isFull(err error) bool { return errors.Is(err, windows.ERROR_DISK_FULL) }

func spaceAt(path string) (Space, error) {
	volume := filepath.VolumeName(path) + `\`
	name, err := windows.UTF16PtrFromString(volume)
	if err != nil {
		return Space{}, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	return Space{Device: xxhash.Sum64String(volume), Free: int64(free)}, err
}
