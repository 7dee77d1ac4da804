package buckets

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/platform/parallel"
	"github.com/ringshard/ringshard/shard"
)

const (
	// checkpointBatch bounds a commit of scattered keys, each of which can make an
	// engine hold a page in memory.
	checkpointBatch = 4096
	// gentleBatch keeps a commit so short that a sync of the journal barely waits behind it.
	gentleBatch = 256
)

// Checkpoint writes the journal's oldest epoch, given as sorted ops that it may
// reorder, to the buckets. Then it records that replay starts after it, with next as the next ID.
// Repeating it is harmless.
//
// Until urgent reports true, it makes one small commit at a time, and gives up the write
// lock after each. The rest it writes to all buckets at once.
func (s *Set) Checkpoint(ctx context.Context, ops []backend.Op, next shard.Label, urgent func() bool) error {
	if size := int(min(gentleBatch, s.Config().Memory>>12)); len(ops) > size && !urgent() {
		// A move can change the routes meanwhile, so these only make good batches.
		routed := s.route(ops)
		ops = ops[:0]
		for _, serial := range slices.Sorted(maps.Keys(routed)) {
			for batch := range slices.Chunk(routed[serial], size) {
				if urgent() {
					ops = append(ops, batch...)
				} else if err := s.WithWriteLock(ctx, func(w *Writer) error { return w.writeAll(ctx, batch) }); err != nil {
					return err
				}
			}
		}
		slices.SortFunc(ops, func(a, b backend.Op) int { return bytes.Compare(a.Key, b.Key) })
	}
	return s.WithWriteLock(ctx, func(w *Writer) error {
		if err := w.writeAll(ctx, ops); err != nil {
			return err
		}
		if err := w.checkBuckets(ctx); err != nil {
			return err
		}
		m := w.manifest.Clone()
		m.Epoch, m.Next = m.Epoch+1, next
		return w.Save(ctx, m)
	})
}

func (w *Writer) writeAll(ctx context.Context, ops []backend.Op) error {
	if err := w.Recover(ctx); err != nil {
		return err
	}
	if err := w.noteFrozen(ctx); err != nil {
		return err
	}
	routed := w.route(ops)
	return parallel.Each(slices.Sorted(maps.Keys(routed)), func(serial int) error {
		return w.Write(ctx, w.buckets[serial], routed[serial])
	})
}

// route splits ops by the serial number of their bucket.
func (r *router) route(ops []backend.Op) map[int][]backend.Op {
	v := r.View()
	routed := map[int][]backend.Op{}
	for _, op := range ops {
		serial := v.Routing.Bucket(op.Key)
		if routed[serial] == nil {
			routed[serial] = make([]backend.Op, 0, len(ops)/len(v.Buckets)*9/8)
		}
		routed[serial] = append(routed[serial], op)
	}
	return routed
}

// Write applies sorted ops to one bucket, and keeps its tally in step.
func (w *Writer) Write(ctx context.Context, b *bucket.Bucket, ops []backend.Op) error {
	recount := false
	for batch := range slices.Chunk(ops, checkpointBatch) {
		changes, damaged, err := b.Changes(ctx, batch)
		if err == nil && len(changes) > 0 {
			err = b.Commit(ctx, w.manifest.Generation, changes, nil)
		}
		if err != nil {
			return err
		}
		recount = recount || damaged
	}
	if !recount {
		return nil
	}
	// What a damaged record once added to the tally is unknown. A count mends
	// that, unless the number of keys is off too: that loss must stay visible.
	counted, err := b.Count(ctx)
	if err != nil || counted.Keys != b.Meta().Tally.Keys {
		return err
	}
	return b.SetTally(ctx, w.manifest.Generation, counted)
}
