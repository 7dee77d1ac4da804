package buckets

import (
	"context"
	"os"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// Warm comes before a walk over much of some buckets, or of all if serials is nil. If their
// files fit in half of the page cache, it has the engines read them front to back, which is
// far faster than a walk in key order finds its pages on a disk.
func (r *router) Warm(ctx context.Context, serials []int) {
	v := r.View()
	if serials == nil {
		serials = v.Serials
	}
	var files []int
	var size int64
	for _, serial := range serials {
		if b := v.Buckets[serial]; b != nil {
			if info, err := os.Stat(b.Location); err == nil && info.Mode().IsRegular() {
				files, size = append(files, serial), size+info.Size()
			}
		}
	}
	const worthIt = 4 << 20
	if size > worthIt && size < disk.CacheRoom()/2 {
		_ = v.Each(files, true, func(serial int) error { v.Buckets[serial].Warm(ctx); return nil })
	}
}
