package mover

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

// once returns options whose Progress runs meanwhile, before the first step.
func once(meanwhile func()) rebalance.Options {
	run := sync.OnceFunc(meanwhile)
	return rebalance.Options{Progress: func(rebalance.Progress) { run() }}
}

func TestACallLearnsTheFateOfItsOwnMove(t *testing.T) {
	onShapes(t, func(t *testing.T, shape manifest.Shape) {
		for _, move := range []rebalance.Move{spread, expand(6), resize(2), drain(3), compact} {
			for end, want := range map[rebalance.Kind]error{rebalance.Abort: rebalance.ErrStopped, rebalance.Resume: nil} {
				r := newRig(t, shape, 20)
				r.where = fmt.Sprintf("%s, then %s: ", move, end)
				_, err := r.run(move, once(func() {
					r.finish(rebalance.Move{Kind: end}, plain)
					r.interrupt(0, resize(9), plain)
					r.finish(abort, plain)
					r.interrupt(0, resize(7), plain)
					assert.Equal(r, r.Progress(r.manifest().Move).Running, false)
				}))
				assert.Is(r, err, want)
				assert.Equal(r, r.Progress(r.manifest().Move).Keys, 0) // nor has it worked on the later move
				r.sound()
			}
		}
	})
}

func TestAMoveIsNotDoneWhileALaterOneUndoesIt(t *testing.T) {
	r := newRig(t, keyShape, 20)
	r.finish(expand(6), plain)
	r.finish(drain(5), plain)
	r.interrupt(0, resize(6), plain) // which gives a new bucket the ID 5
	assert.Is(r, assert.ErrorOf(r.run(drain(5), plain)), rebalance.ErrUnfinished)
	r.finish(resume, plain)
	assert.Says(r, assert.ErrorOf(r.run(expand(6), plain)), "cannot expand 6 buckets to 6")
	r.finish(expand(7), plain)
	r.interrupt(0, resize(2), plain)
	assert.Is(r, assert.ErrorOf(r.run(expand(7), plain)), rebalance.ErrUnfinished)
}

func TestTheRateIsKeptUntilItIsLifted(t *testing.T) {
	r := newRig(t, keyShape, 60)
	keeps := func(want int64) {
		t.Helper()
		r.crash()
		assert.Equal(r, r.Progress(r.manifest().Move).Rate, want)
		seen, cancel := context.WithCancel(ctx)
		_, _ = r.Move(seen, Request{Move: resume, Options: rebalance.Options{Progress: func(p rebalance.Progress) {
			assert.Equal(r, p.Rate, want)
			cancel()
		}}})
	}
	r.interrupt(1, spread, rebalance.Options{Rate: 10})
	keeps(10)
	r.interrupt(0, spread, rebalance.Options{Rate: 20})
	keeps(20)
	_, err := r.run(resume, once(func() {
		assert.Equal(r, r.SetRate(30), true)
		keeps(30)
	}))
	assert.Is(r, err, backend.ErrClosed)
	assert.Equal(r, r.SetRate(40), false)
	r.interrupt(0, abort, plain)
	keeps(30)
	r.interrupt(0, abort, rebalance.Options{Rate: rebalance.Unlimited})
	keeps(0)
	r.finish(resume, plain)
	r.interrupt(0, spread, plain)
	keeps(0)
}

func TestALimitedMoveWaitsAndEndsWithAnAbort(t *testing.T) {
	r := newRig(t, keyShape, 60)
	stepped, result := make(chan struct{}), make(chan error)
	go func() {
		result <- assert.ErrorOf(r.run(spread, rebalance.Options{Rate: 1, Progress: func(p rebalance.Progress) {
			if p.Keys > 0 {
				close(stepped) // a second step would close it again
			}
		}}))
	}()
	<-stepped
	assert.Equal(r, r.finish(abort, plain).Keys, 1)
	assert.Is(r, <-result, rebalance.ErrStopped, "aborted")
}

func TestOtherOptionsThanThoseOfTheUnfinishedMoveAreRefused(t *testing.T) {
	r := newRig(t, keyShape, 60)
	r.interrupt(2, spread, r.to("a"))
	for _, o := range []rebalance.Options{r.to("b"), {Engine: "memory"}} {
		assert.Is(r, assert.ErrorOf(r.run(spread, o)), rebalance.ErrUnfinished)
		assert.Says(r, assert.ErrorOf(r.run(resume, o)), "keeps the engine and locations")
		assert.Says(r, assert.ErrorOf(r.run(abort, o)), "keeps the engine and locations")
	}
	// An abort that is called again in other words must not begin anew, and forget where the records are.
	r.interrupt(1, abort, plain)
	r.finish(abort, r.to("a"))
	r.sound()
}

func TestTheCallerOwnsWhatItGivesAndGets(t *testing.T) {
	r := newRig(t, keyShape, 40)
	move, o := drain(3), r.to("a")
	_, err := r.run(move, rebalance.Options{Locations: o.Locations, Progress: func(p rebalance.Progress) {
		plan := assert.Must(r.Plan(ctx, Request{Move: resume}))(r)
		move.IDs[0], o.Locations[0], p.Move.IDs[0], plan.Move.IDs[0], r.Progress(r.manifest().Move).Move.IDs[0] = 1, "b", 1, 1, 1
		r.Stop()
	}})
	assert.Is(r, err, rebalance.ErrStopped)
	r.finish(drain(3), r.to("a"))

	weights := []float64{1, 2}
	r.finish(resize(2), rebalance.Options{Weights: weights, Progress: func(rebalance.Progress) { clear(weights) }})
	assert.Equal(r, fmt.Sprint(r.manifest().Layout.Weights), "[1 2]")
}

func TestAPanicInProgressLeavesAStoppedMove(t *testing.T) {
	r := newRig(t, keyShape, 40)
	func() {
		defer func() { assert.Equal(r, recover(), any("in Progress")) }()
		_, _ = r.run(spread, once(func() { panic("in Progress") }))
	}()
	assert.Equal(r, r.Stop() || r.SetRate(1) || r.Progress(r.manifest().Move).Running, false)
	r.finish(resume, plain)
	r.sound()
}

// A callBack is a log whose every line uses the store.
type callBack func()

func (c callBack) Write(line []byte) (int, error) {
	c()
	return len(line), nil
}

func TestTheLoggerMayUseTheMover(t *testing.T) {
	r, lines := newRig(t, keyShape, 20), 0
	r.logger = slog.New(slog.NewTextHandler(callBack(func() {
		lines++
		assert.Equal(r, len(r.preparing), 0)
		assert.Must(r.Plan(ctx, Request{Move: resume}))(r)
	}), nil))
	r.crash()
	r.finish(spread, plain)
	assert.Equal(r, lines, 2)
}

func TestAPlanNeedsTheRoomThatItsMoveAsksFor(t *testing.T) {
	r := newRig(t, keyShape, 40)
	fits := func(move rebalance.Move) bool {
		space := assert.Must(r.Plan(ctx, Request{Move: move}))(r).Space[0]
		return space.Needed <= space.Free
	}
	assert.Equal(r, fits(spread), true)
	// Another store's acknowledged writes need all of the disk.
	crowd := func() *headroom.Tenant {
		neighbour := headroom.Bucket{Location: t.TempDir(), Open: r.set.View().Buckets[0]}
		return headroom.Join(func() headroom.Contents {
			return headroom.Contents{Buckets: []headroom.Bucket{neighbour}, Backlog: 1 << 55}
		})
	}
	neighbour := crowd()
	assert.Equal(r, fits(spread), false)
	assert.Is(r, assert.ErrorOf(r.run(spread, plain)), backend.ErrNoSpace)

	neighbour.Leave()
	r.interrupt(1, spread, plain)
	defer crowd().Leave()
	assert.Equal(r, fits(abort), true)
	r.finish(abort, plain)
}

func TestAMoveBeginsWithoutTheCheckpointThatAFullDiskRefuses(t *testing.T) {
	r := newRig(t, keyShape, 20)
	r.behind = backend.ErrUnavailable
	assert.Is(r, assert.ErrorOf(r.run(relocate, r.to("a"))), backend.ErrUnavailable)

	table := pending.New(0)
	huge := r.put("huge", 0)
	huge.Value = slices.Grow(huge.Value, 34<<20)[:34<<20]
	r.behind, r.backlog = backend.ErrNoSpace, []pending.View{table.View(table.Add([]backend.Op{huge}))}
	assert.Is(r, assert.ErrorOf(r.run(relocate, r.to("a"))), backend.ErrTooLarge)

	r.backlog = nil
	r.finish(relocate, r.to("a"))
	r.sound()
}
