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
	if locator.IsURL(b.Location) {
		return checkpointBatch
	}
	space, err := disk.SpaceAt(b.Location)
	if err != nil {
		return checkpointBatch // the commit will meet the cause
	}
	// A key can make an engine copy three pages, or five large records, and a commit gets a quarter of the room.
	least, roomPerKey := int64(8), int64(48<<10)
	if t := b.Meta().Tally; t.Keys > 0 && 20*(t.Bytes/t.Keys) > roomPerKey {
		least, roomPerKey = 1, 20*(t.Bytes/t.Keys)
	}
	return int(min(max(space.Free/int64(len(w.buckets))/roomPerKey, least), checkpointBatch))
}
