package buckets

import (
	"context"
	"iter"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/headroom"
)

// commits cuts sorted ops into those that a checkpoint commits to a bucket at once.
// An engine may copy what lies beside each change, even a delete, and reuse the old
// room only in a later commit. So on a tight disk, commits must be small to fit at all.
func (w *Writer) commits(ctx context.Context, b *bucket.Bucket, ops []backend.Op) iter.Seq[[]backend.Op] {
	const tight, leastRoom = 256 << 20, 96 << 10
	room, size := headroom.CommitRoom(b.Location, len(w.buckets)), w.byPages(b, len(ops))
	// The average can be far out, either way. Commits that are too small copy
	// the same large values again and again, and break up the free room that it needs.
	exact := room < tight && b.CanFit()
	if !exact {
		tally := b.Meta().Tally
		size = int(min(int64(size), headroom.OpsPerCommit(w.traits(b), tally.Bytes/max(tally.Keys, 1), room)))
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

// Occupant describes an open bucket to package headroom.
func (v *View) Occupant(serial int) headroom.Bucket {
	b := v.Buckets[serial]
	return headroom.Bucket{Serial: serial, Location: b.Location, Engine: backend.TraitsOf(v.Manifest.Bucket(serial).Engine), Open: b}
}

// Reclaim has the engines give back the room that they can. One that fails only leaves less room.
func (s *Set) Reclaim(ctx context.Context) {
	for _, serial := range s.View().Serials {
		_ = s.WithWriteLock(ctx, func(w *Writer) error {
			if b := w.Bucket(serial); b != nil {
				return b.Reclaim(ctx)
			}
			return nil
		})
	}
}
