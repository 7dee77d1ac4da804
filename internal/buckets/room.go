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
// An engine may copy what lies beside each change, even a delete, and reuse the old
// room only in a later commit. So on a tight disk, commits must be small to fit at all.
func (w *Writer) commits(ctx context.Context, b *bucket.Bucket, ops []backend.Op) iter.Seq[[]backend.Op] {
	const tight, leastRoom = 256 << 20, 96 << 10
	room, size := w.commitRoom(b), w.byPages(b, len(ops))
	// The average can be far out, either way. Commits that are too small copy
	// the same large values again and again, and break up the free room that it needs.
	exact := room < tight && b.CanFit()
	if !exact {
		size = min(size, byAverage(b, w.traits(b), room))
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

// traits returns those of a bucket's engine.
func (w *Writer) traits(b *bucket.Bucket) backend.Traits {
	if entry := w.manifest.Bucket(int(b.Meta().Serial)); entry != nil {
		return backend.TraitsOf(entry.Engine)
	}
	return backend.Traits{}
}

// byAverage returns how many ops fit some room, if the records have the bucket's average size.
func byAverage(b *bucket.Bucket, engine backend.Traits, room int64) int {
	// An engine that copies nothing may still hold a record in its log, in a table, and in that table's successor.
	const writes = 3
	least, roomPerKey := int64(8), int64(12<<10)
	t := b.Meta().Tally
	average := t.Bytes / max(t.Keys, 1)
	if large := max(engine.Copied(average), writes*average); large > roomPerKey {
		least, roomPerKey = 1, large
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
