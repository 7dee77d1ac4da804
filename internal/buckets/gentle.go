package buckets

// A checkpoint that is not urgent spares the service. Each device makes one commit at a time, and
// those beside the journal are small. It works in turns, and gives up the write lock between them.
//
// On one device, a turn is one commit. On several, each goes on at its own pace, so that a slow one
// holds up no other, until the checkpoint turns urgent or someone else wants the lock.

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

const (
	// gentleBatch keeps a commit so short that a sync of the journal barely waits behind it.
	gentleBatch = 256
	// awayFactor is how much larger a commit to any other device is. It still takes a processor only briefly.
	awayFactor = 4
)

// A gentleLane is the commits that one device has yet to make.
type gentleLane struct {
	batches []gentleCommit
	// rerouted is a batch that has been taken out, and is not all for its bucket any more.
	rerouted []backend.Op
}

// A gentleCommit is sorted ops, and the bucket that they belonged in when the checkpoint began.
type gentleCommit struct {
	serial int
	ops    []backend.Op
}

// writeGently writes ops until the checkpoint is urgent, and returns the rest, sorted, in their memory.
func (s *Set) writeGently(ctx context.Context, ops []backend.Op, urgent func() bool, watcher watcher) ([]backend.Op, error) {
	size := int(min(gentleBatch, s.Config().Memory>>12))
	if len(ops) <= size || urgent() {
		return ops, nil
	}
	lanes := s.cutGently(ops, size)
	for len(lanes) > 0 && !urgent() {
		if err := s.WithWriteLock(ctx, func(w *Writer) error { return w.gentleTurn(ctx, lanes, urgent, watcher) }); err != nil {
			return nil, err
		}
		lanes = slices.DeleteFunc(lanes, func(lane *gentleLane) bool { return len(lane.batches) == 0 })
	}
	rest := ops[:0]
	for _, lane := range lanes {
		for _, batch := range lane.batches {
			rest = append(rest, batch.ops...)
		}
	}
	slices.SortFunc(rest, byKey)
	return rest, nil
}

// cutGently cuts ops into commits. A move can change the routes meanwhile, so these only make good batches.
func (s *Set) cutGently(ops []backend.Op, size int) (lanes []*gentleLane) {
	routed, view := s.route(ops), s.View()
	for _, serials := range view.ByLane(slices.Sorted(maps.Keys(routed)), false) {
		lane, size := &gentleLane{}, size
		if view.Lane(serials[0], false) != journalDevice {
			size *= awayFactor
		}
		for _, serial := range serials {
			for batch := range slices.Chunk(routed[serial], size) {
				lane.batches = append(lane.batches, gentleCommit{serial, batch})
			}
		}
		lanes = append(lanes, lane)
	}
	return lanes
}

// gentleTurn makes at least one commit in each lane.
func (w *Writer) gentleTurn(ctx context.Context, lanes []*gentleLane, urgent func() bool, watcher watcher) error {
	if err := w.beforeWrites(ctx); err != nil {
		return err
	}
	view := w.View()
	var over atomic.Bool
	err := parallel.EachBy(len(lanes), lanes, func(lane *gentleLane) error {
		for {
			next := lane.batches[0]
			lane.batches = lane.batches[1:]
			// A missing bucket may have to be barred first, which only one goroutine can do.
			if len(view.Missing) > 0 || !view.holdsAll(next.serial, next.ops) {
				lane.rerouted = next.ops
				over.Store(true)
				return nil
			}
			if err := w.write(ctx, w.buckets[next.serial], next.ops, watcher); err != nil {
				over.Store(true)
				return err
			}
			if len(lane.batches) == 0 || len(lanes) == 1 || over.Load() || w.Wanted() || urgent() {
				return nil
			}
		}
	})
	var rerouted []backend.Op
	for _, lane := range lanes {
		rerouted, lane.rerouted = append(rerouted, lane.rerouted...), nil
	}
	if err != nil || len(rerouted) == 0 {
		return err
	}
	slices.SortFunc(rerouted, byKey)
	return w.writeAll(ctx, rerouted, watcher)
}

// holdsAll reports whether all of some sorted ops belong in a bucket.
func (v *View) holdsAll(serial int, ops []backend.Op) bool {
	belongs := v.Routing.In(serial)
	return !slices.ContainsFunc(ops, func(op backend.Op) bool { return !belongs(op.Key) })
}
