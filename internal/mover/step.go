// Package mover carries out the moves that package rebalance describes. This file
// is the protocol by which records change buckets while the store serves.
//
// A move goes from the manifest's layout to a target layout. A layout gives each label,
// which is a group of keys, to a bucket. Each bucket that loses labels is a source, and has a
// cursor, which is a stored key: a key below its source's cursor lives in its target bucket,
// and any other still in the source. A cursor is kept in the source's meta record, which every
// commit to a bucket rewrites, so it changes in the same commit as the source's data.
//
// Users' writes reach buckets only through checkpoints, and checkpoints and steps take
// turns under the buckets' write lock. So no record changes while a step copies it, and
// a move needs neither dual writes nor a cutover.
//
// Begin (prepare.go). The new buckets are listed in the manifest, then created. One more
// save of the manifest puts the move in force, with every cursor at the start. A crash
// before that save leaves only empty buckets, which the next Open removes.
//
// Step, repeated until every cursor is at the end:
//
//  1. readLeaving reads the next records that leave some sources, and checks each
//     checksum. Then align ends what was read at one key. A crash here has changed nothing.
//  2. copyAndCheck writes them to their destinations, durably, reads them back and
//     compares. The manifest then notes these commits, so that a destination that loses them
//     is refused, and the cursors to come, in case a source's disk dies. A crash here leaves
//     copies beyond the sources' own cursors. They are strays: no read is routed to them, and
//     the originals count.
//  3. Readers are routed to the copies. That happens in memory only, so a crash here
//     is the same as in 2. A reader that misses under the old route tries again.
//  4. deleteFromSource deletes the originals and advances the cursor past them, in the same
//     commit. If a source takes several commits, each does both for its share. After a crash,
//     a source either has an original and a cursor before it, and the copy is a stray, or it
//     has neither, and the copy is the record.
//
// So at every point each key is in the bucket that the cursors name. What is left to do
// after a crash or a failed step is to remove the strays, and that must come before any
// other write to a bucket: a stray would bring back a key that is deleted later.
// [buckets.Writer.Recover] does it, within the bounds that step 2 committed with the copies.
//
// Finish (finish.go). Each bucket that the target leaves out is read and found empty. One
// save of the manifest makes the target the layout, and only then are those buckets
// removed. A crash before the save leaves a move with no step to take, and one after
// it leaves empty buckets, which the next Open removes.
//
// An abort is a move like any other, back to the old layout. It freezes the cursors of the
// move that it undoes in the manifest, and they say where each key starts from.
package mover

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

// step moves about p.budget bytes. It reports false if the sources have nothing left.
func step(ctx context.Context, w *buckets.Writer, p pace, space *workspace) (moved record.Tally, more bool, err error) {
	if err := w.Recover(ctx); err != nil {
		return moved, true, err
	}
	routing := w.View().Routing
	var batches []*batch
	for _, serial := range w.Manifest().Move.Sources {
		if !bytes.Equal(routing.Cursors[serial], layout.Done) && len(batches) < p.sources {
			batches = append(batches, space.batch(len(batches), serial))
		}
	}
	if len(batches) == 0 {
		return moved, false, nil
	}
	if err := parallel.EachBy(p.workers, batches, func(out *batch) error {
		return readLeaving(ctx, w.Bucket(out.source), routing, out, p.budget/len(batches))
	}); err != nil {
		return moved, true, err
	}

	align(batches)
	arrivals, cursors := space.byDestination(batches), w.Cursors()
	leaving := map[int]record.Tally{}
	for _, out := range batches {
		cursors[out.source], leaving[out.source], moved = out.cursor, out.tally, moved.Plus(out.tally)
	}
	release, err := takeRoom(ctx, w, arrivals)
	if err != nil {
		return record.Tally{}, true, err
	}
	w.OpenStep()
	err = parallel.EachBy(p.workers, slices.Sorted(maps.Keys(arrivals)), func(serial int) error {
		return copyAndCheck(ctx, w, w.Bucket(serial), arrivals[serial])
	})
	release()
	if err == nil {
		// From here on, a destination that lacks these commits is refused as an older copy.
		err = w.SaveStep(ctx, buckets.Step{Cursors: cursors, Leaving: leaving})
	}
	if err != nil {
		return record.Tally{}, true, err
	}
	w.Publish(cursors)
	if err := parallel.EachBy(p.workers, batches, func(out *batch) error { return deleteFromSource(ctx, w, out, len(arrivals[out.source]) > 0) }); err != nil {
		return record.Tally{}, true, err
	}
	w.CloseStep()
	return moved, true, nil
}

// readLeaving reads the next records that leave a source, and fails at the first bad checksum.
func readLeaving(ctx context.Context, b *bucket.Bucket, routing *layout.Routing, out *batch, budget int) (err error) {
	out.bytes = slices.Grow(out.bytes, budget)
	var damaged error
	out.cursor, err = walkLeaving(ctx, routing, b, out.source, routing.Cursors[out.source], func(key, value []byte, target int, joined bool) bool {
		if !record.Intact(key, value) {
			damaged = b.Damaged(key)
			return false
		}
		out.add(key, value, target, joined, routing.Keyspace.Ordered)
		budget -= len(key) + len(value) + 128
		return budget > 0
	})
	if damaged != nil {
		return damaged
	}
	return err
}

// copyAndCheck commits records to their destination, and fails unless they read
// back as written.
func copyAndCheck(ctx context.Context, w *buckets.Writer, b *bucket.Bucket, records []bucket.Change) error {
	err := b.Commit(ctx, w.Manifest().Generation, records, func(m *bucket.Meta, _ []bucket.Change) {
		m.NoteCopies(w.Manifest().Move.Number, records[0].Key, records[len(records)-1].Key)
	})
	if err != nil {
		return err
	}
	keys, equal := make([][]byte, len(records)), make([]bool, len(records))
	for i, r := range records {
		keys[i] = r.Key
	}
	if err := b.GetMany(ctx, keys, func(i int, value []byte) { equal[i] = bytes.Equal(value, records[i].Value) }); err != nil {
		return err
	}
	if i := slices.Index(equal, false); i >= 0 {
		return b.Wrap(fmt.Errorf("%w: the copy of %s does not read back as written; the original is kept", backend.ErrCorrupt, record.Describe(keys[i])))
	}
	return nil
}

// deleteFromSource deletes the originals of a batch, and advances the cursor past
// them. If that takes several commits, each moves the cursor to the
// first record that it leaves. A source that has also received in this step may
// now hold other records between those that it gave, though not within one label's range.
func deleteFromSource(ctx context.Context, w *buckets.Writer, out *batch, received bool) error {
	for i := range out.records {
		r := &out.records[i]
		r.Value, r.Delta = nil, record.Tally{}.Minus(r.Delta)
		if received && r.Joined {
			r.Joined = !w.Manifest().Shape.Ordered && record.Label(r.Key) == record.Label(out.records[i-1].Key)
		}
	}
	return w.Bucket(out.source).Commit(ctx, w.Manifest().Generation, out.records, func(m *bucket.Meta, rest []bucket.Change) {
		if m.Move, m.Cursor = w.Manifest().Move.Number, out.cursor; len(rest) > 0 {
			m.Cursor = rest[0].Key
		}
	})
}
