package mover

// A step by itself leaves its sources idle while it copies, and its destinations idle while it deletes.
// On several disks, the steps of one hold of the write lock therefore overlap:
//
//	sources       read 1 | read 2 |      | delete 1, read 3 |      | delete 2 |      | delete 3
//	destinations         | copy 1 |      | copy 2           |      | copy 3   |      |
//	manifest                      | note |                  | note |          | note |
//
// Each step keeps the order of step.go, and three rules keep the steps out of each other's way:
//
//   - A step is noted in the manifest only once the one before has deleted its originals. So the
//     mirrored cursors are at most one step ahead of the true ones, as they are without overlap.
//   - The bounds that a destination commits with its copies also cover the step before, whose
//     copies are strays for as long as its deletes are unfinished.
//   - Steps overlap only if none of them sends a record to a source. So no bucket has two commits
//     at once, and nothing comes between records that were read as neighbours.
//
// The last step has deleted its originals before the lock is given up, so no checkpoint comes between.

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
)

// overlapped returns p cut into steps that overlap, if that pays for a move with some receivers.
func (p pace) overlapped(view *buckets.View, move *manifest.Move, receivers []int) pace {
	const (
		// The first copy and the last delete overlap nothing, so there should be some steps between.
		stepsPerTurn, stepsPerMove = 8, 12
		// A smaller commit would cost more than it carries. On a server, a step also makes several round trips.
		leastPerDisk, leastPerServer = 32 << 10, 512 << 10
		// Beyond so many lanes a turn carries more, since it takes no longer.
		lanesPerBudget = 4
		// Even a step that moves little makes its syncs, and may read much.
		mostSteps = 2 * stepsPerMove
	)
	involved := slices.Concat(move.Sources, receivers)
	if !p.hurry || feedsSource(move, receivers) || len(view.ByLane(involved, false)) < 2 {
		return p
	}
	lanes := int64(len(view.ByLane(move.Sources, true)))
	leastPerLane := int64(leastPerDisk)
	if slices.ContainsFunc(involved, func(serial int) bool { return view.Buckets[serial] != nil && view.Buckets[serial].Shared() }) {
		leastPerLane = leastPerServer
	}
	whole := int64(p.budget)
	turn := whole * max(lanes/lanesPerBudget, 1)
	// The total is too low if the store has grown since the move began.
	all := max(move.Total.Bytes, move.Moved.Bytes) + recordOverhead*max(move.Total.Keys, move.Moved.Keys)
	size := min(turn/stepsPerTurn, all/stepsPerMove)
	size = max(min(max(size, lanes*leastPerLane), whole/2), 1) // two steps are in memory
	p.budget, p.steps, p.sureSteps = int(size), int(min(turn/size, mostSteps)), int(min(whole/size, stepsPerTurn))
	return p
}

// feedsSource reports whether any of some destinations is also a source of the move.
func feedsSource(move *manifest.Move, destinations []int) bool {
	return slices.ContainsFunc(destinations, func(serial int) bool { return slices.Contains(move.Sources, serial) })
}

// takeSteps carries out a step that has been read, and as many more as its pace lets overlap.
// It returns what the finished ones have moved, also with an error.
func takeSteps(ctx context.Context, w *buckets.Writer, p pace, current *step, spaces *[2]workspace) (moved record.Tally, err error) {
	move := w.Manifest().Move
	var before *step // it has yet to delete its originals
	var unread error // why there is no next step; those that have begun are finished first
	for n := 1; current != nil; n++ {
		var next *step
		var undeleted error
		var sources sync.WaitGroup
		goOn := n < p.steps && (n < p.sureSteps || !w.Wanted()) && !p.outdated() && !feedsSource(move, current.destinations)
		if before != nil || goOn {
			sources.Go(func() {
				if before != nil {
					undeleted = before.deleteOriginals(ctx, w)
				}
				if goOn && undeleted == nil {
					next, unread = readStep(ctx, w, p, current.cursors, &spaces[n%2])
				}
			})
		}
		err := current.copy(ctx, w, before)
		sources.Wait()
		if before != nil && undeleted == nil {
			moved = moved.Plus(before.tally)
		}
		if err = cmp.Or(undeleted, err); err == nil {
			err = current.handOver(ctx, w)
		}
		if err != nil {
			return moved, err
		}
		if next != nil && feedsSource(move, next.destinations) {
			next = nil // the next turn reads it again
		}
		before, current = current, next
	}
	if err := before.deleteOriginals(ctx, w); err != nil {
		return moved, err
	}
	w.CloseStep()
	return moved.Plus(before.tally), unread
}
