package buckets

import (
	"context"
	"iter"
	"math"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// commits cuts sorted ops into those that a checkpoint commits to a bucket at once.
// bbolt copies each page that it changes, even to delete from it, and can reuse the old
// one only in a later commit. So on a tight disk, commits must be small to fit at all.
func (w *Writer) commits(ctx context.Context, b *bucket.Bucket, ops []backend.Op) iter.Seq[[]backend.Op] {
	const tight, leastRoom = 256 << 20, 96 << 10
	room, size := w.commitRoom(b), w.byPages(b, len(ops))
	// The average can be far out, either way. Commits that are too small copy
	// one large leaf again and again, and break up the free room that it needs.
	exact := room < tight && b.CanFit()
	if !exact {
		size = min(size, byAverage(b, room))
	}
	return func(yield func([]backend.Op) bool) {
		for len(ops) > 0 {
			n := min(size, len(ops))
			if exact {
				n = b.Fit(ctx, ops[:n], max(room, leastRoom))
			}
			if !yield(ops[:n:n]) {
				return
			}
			ops = ops[n:]
		}
	}
}

// byAverage returns how many ops fit some room, if each copies three pages, or five records of the bucket's average size.
func byAverage(b *bucket.Bucket, room int64) int {
	least, roomPerKey := int64(8), int64(12<<10)
	if t := b.Meta().Tally; t.Keys > 0 && 5*(t.Bytes/t.Keys) > roomPerKey {
		least, roomPerKey = 1, 5*(t.Bytes/t.Keys)
	}
	return int(min(max(room/roomPerKey, least), checkpointBatch))
}

// commitRoom returns how much of its disk one commit may take: a quarter of the bucket's share.
func (w *Writer) commitRoom(b *bucket.Bucket) int64 {
	if locator.IsURL(b.Location) {
		return math.MaxInt64
	}
	space, err := disk.SpaceAt(b.Location)
	if err != nil {
		return math.MaxInt64 // the commit will meet the cause
	}
	return space.Free / int64(len(w.buckets)) / 4
}
