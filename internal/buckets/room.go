package buckets

import (
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// commitSize returns how many scattered keys a checkpoint commits to a bucket at once.
// bbolt copies each page that it changes, even to delete from it, and can reuse the old
// one only in a later commit. So on a tight disk, commits must be small to fit at all.
func (w *Writer) commitSize(b *bucket.Bucket) int {
	const least, roomPerKey = 8, 48 << 10 // three pages a key, in a quarter of the room
	if locator.IsURL(b.Location) {
		return checkpointBatch
	}
	space, err := disk.SpaceAt(b.Location)
	if err != nil {
		return checkpointBatch // the commit will meet the cause
	}
	return int(min(max(space.Free/int64(len(w.buckets))/roomPerKey, least), checkpointBatch))
}
