package placement

import (
	"errors"
	"io/fs"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
)

// MeasureDisks adds to described buckets their sizes on disk, and the free room there.
// It needs no lock. What cannot be read stays unknown.
func MeasureDisks(described []rebalance.Bucket) {
	for i := range described {
		b := &described[i]
		if locator.IsURL(b.Location) || b.Error != "" {
			continue
		}
		if size, err := disk.SizeOf(b.Location); err == nil || errors.Is(err, fs.ErrNotExist) { // as outside the window
			b.DiskBytes = size
		}
		if space, err := disk.SpaceAt(b.Location); err == nil {
			b.DiskFree = space.Free
		}
	}
}
