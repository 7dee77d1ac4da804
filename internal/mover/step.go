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
// Each part runs on all disks at once. On several disks, one step's 4 also runs beside the next
// step's 2 (overlap.go).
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
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

// recordOverhead is the memory that a step takes for a record, apart from its bytes.
const recordOverhead = 128

// A step is the records that some sources give up at once.
type step struct {
	hurry        bool
	batches      []*batch
	arrivals     map[int][]bucket.Change // by destination
	destinations []int                   // ascending
	bounds       map[int]keyBounds       // of the arrivals
	cursors      map[int][]byte          // of all sources, once it is done
	tally        record.Tally
}

// keyBounds are the lowest and the highest of some stored keys.
type keyBounds struct{ first, last []byte }

// takeTurn takes the steps of one hold of the write lock. It reports false if the sources have nothing left.
func takeTurn(ctx context.Context, w *buckets.Writer, p pace, spaces *[2]workspace) (moved record.Tally, more bool, err error) {
	if err := w.Recover(ctx); err != nil {
		return moved, true, err
	}
	first, err := readStep(ctx, w, p, w.Cursors(), &spaces[0])
	if first == nil {
		return moved, err != nil, err
	}
	moved, err = takeSteps(ctx, w, p, first, spaces)
	return moved, true, err
}

// readStep reads about p.budget bytes from some cursors on. It returns nil if the sources have nothing left.
func readStep(ctx context.Context, w *buckets.Writer, p pace, cursors map[int][]byte, space *workspace) (*step, error) {
	view := w.View()
	unfinished := slices.DeleteFunc(slices.Clone(w.Manifest().Move.Sources), func(serial int) bool {
		return bytes.Equal(cursors[serial], layout.Done)
	})
	if len(unfinished) == 0 {
		return nil, nil
	}
	s := &step{hurry: p.hurry, batches: space.begin(p.pick(view, unfinished)), cursors: maps.Clone(cursors), bounds: map[int]keyBounds{}}
	var spare atomic.Int64
	spare.Store(int64(p.budget))
	if err := s.eachBatch(view, func(out *batch) error {
		out.cursor = cursors[out.source]
		return readLeaving(ctx, w.Bucket(out.source), view.Routing, out, p.budget/len(s.batches), &spare)
	}); err != nil {
		return nil, err
	}

	align(s.batches)
	for _, out := range s.batches {
		s.cursors[out.source], s.tally = out.cursor, s.tally.Plus(out.tally)
	}
	s.arrivals = space.byDestination(s.batches)
	s.destinations = slices.Sorted(maps.Keys(s.arrivals))
	for serial, records := range s.arrivals {
		s.bounds[serial] = keyBounds{bytes.Clone(records[0].Key), bytes.Clone(records[len(records)-1].Key)}
	}
	return s, nil
}

// eachBatch calls work for each batch, in the lanes of their sources.
func (s *step) eachBatch(view *buckets.View, work func(*batch) error) error {
	return parallel.InLanes(parallel.Workers(s.hurry), s.batches, func(out *batch) string { return view.Lane(out.source, s.hurry) }, work)
}

// readLeaving reads the records that leave a source from the batch's cursor on, and fails at the first bad
// checksum. A record that exceeds the source's share needs some of the spare bytes, which all sources draw on.
// So however large the records and many the sources, a step holds at most twice its budget and one record.
func readLeaving(ctx context.Context, b *bucket.Bucket, routing *layout.Routing, out *batch, share int, spare *atomic.Int64) (err error) {
	out.bytes = slices.Grow(out.bytes, share)
	var damaged error
	var left []byte // the key of a record that found no room
	out.cursor, err = walkLeaving(ctx, routing, b, out.source, out.cursor, func(key, value []byte, target int, joined bool) bool {
		if !record.Intact(key, value) {
			damaged = b.Damaged(key)
			return false
		}
		size := len(key) + len(value) + recordOverhead
		if excess := int64(size - share); excess > 0 && spare.Add(-excess)+excess <= 0 {
			left = bytes.Clone(key)
			return false
		}
		out.add(key, value, target, joined, routing.Keyspace.Ordered)
		share -= size
		return share > 0
	})
	if left != nil {
		out.cursor = left
	}
	return cmp.Or(damaged, err)
}

// copy writes the step's records to their destinations. If the step before has yet to delete its
// originals, it is given too.
func (s *step) copy(ctx context.Context, w *buckets.Writer, before *step) error {
	release, err := takeRoom(ctx, w, s.arrivals)
	if err != nil {
		return err
	}
	defer release()
	w.OpenStep()
	return w.View().Each(s.destinations, s.hurry, func(serial int) error {
		bounds := s.bounds[serial]
		if before != nil {
			bounds = bounds.and(before.bounds[serial])
		}
		return copyAndCheck(ctx, w, w.Bucket(serial), s.arrivals[serial], bounds)
	})
}

// and returns bounds that also hold other's keys, of which there may be none.
func (b keyBounds) and(other keyBounds) keyBounds {
	if other.first != nil && bytes.Compare(other.first, b.first) < 0 {
		b.first = other.first
	}
	if bytes.Compare(other.last, b.last) > 0 {
		b.last = other.last
	}
	return b
}

// handOver notes the copies in the manifest, and routes readers to them.
func (s *step) handOver(ctx context.Context, w *buckets.Writer) error {
	leaving := map[int]record.Tally{}
	for _, out := range s.batches {
		leaving[out.source] = out.tally
	}
	// From here on, a destination that lacks these commits is refused as an older copy.
	if err := w.SaveStep(ctx, buckets.Step{Cursors: s.cursors, Leaving: leaving}); err != nil {
		return err
	}
	w.Publish(s.cursors)
	return nil
}

func (s *step) deleteOriginals(ctx context.Context, w *buckets.Writer) error {
	return s.eachBatch(w.View(), func(out *batch) error { return deleteFromSource(ctx, w, out, len(s.arrivals[out.source]) > 0) })
}

// copyAndCheck commits records to their destination, and fails unless they read
// back as written. Each commit notes the bounds within which a crash could leave strays.
func copyAndCheck(ctx context.Context, w *buckets.Writer, b *bucket.Bucket, records []bucket.Change, strays keyBounds) error {
	err := b.Commit(ctx, w.Manifest().Generation, records, func(m *bucket.Meta, _ []bucket.Change) {
		m.NoteCopies(w.Manifest().Move.Number, strays.first, strays.last)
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
