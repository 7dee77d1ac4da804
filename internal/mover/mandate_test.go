package mover

import (
	"context"
	"fmt"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
)

// mandated returns a request of a policy that has just looked at the store.
func (r *rig) mandated(move rebalance.Move, o rebalance.Options) Request {
	return Request{Move: move, Options: o, Mandate: &Mandate{Seen: r.manifest(), Admit: func([]rebalance.Space) error { return nil }}}
}

func TestAnOperatorsMoveFinishesThePolicysFirst(t *testing.T) {
	r := newRig(t, spreadShape, 60)
	assert.Is(r, assert.ErrorOf(r.Move(ctx, r.mandated(resize(4), rebalance.Options{Rate: 1, Progress: func(rebalance.Progress) { r.Stop() }}))), rebalance.ErrStopped)
	r.crash()

	// Neither a mistake nor a cancelled call changes the policy's rate.
	assert.Says(r, assert.ErrorOf(r.run(drain(9), plain)), "no bucket 9")
	r.interrupt(0, drain(3), plain)
	assert.Equal(r, fmt.Sprint(r.manifest().Move.Request, r.manifest().Move.Options.Rate), "resize to 4 1")

	r.finish(compact, plain)
	assert.Equal(r, r.manifest().Added, 2)
	r.finish(drain(3), plain)
	assert.Equal(r, fmt.Sprint(len(r.manifest().Buckets), r.manifest().Added), "3 0")
	r.sound()
}

func TestAPolicyNeverActsOnAnOperatorsMove(t *testing.T) {
	r := newRig(t, spreadShape, 60)
	late := r.mandated(resume, plain)
	r.interrupt(0, resize(3), plain)
	assert.Is(r, assert.ErrorOf(r.Move(ctx, late)), ErrOutdated)
	r.finish(abort, plain)
	assert.Equal(r, r.manifest().Aborted != 0, true)

	// An operator calls while the policy's move is being surveyed.
	request := r.mandated(resize(4), plain)
	request.Mandate.Admit = func([]rebalance.Space) error {
		_, leave := r.calls.enter(context.Background(), true)
		t.Cleanup(leave)
		return nil
	}
	assert.Is(r, assert.ErrorOf(r.Move(ctx, request)), ErrOutdated)
	assert.Equal(r, len(r.manifest().Buckets), 2)
}

func TestAMoveThatThePolicyDoesNotAdmitLeavesNothing(t *testing.T) {
	r := newRig(t, spreadShape, 60)
	request := r.mandated(resize(4), plain)
	request.Mandate.Admit = func([]rebalance.Space) error { return backend.ErrNoSpace }
	assert.Is(r, assert.ErrorOf(r.Move(ctx, request)), backend.ErrNoSpace)
	assert.Equal(r, fmt.Sprint(len(r.manifest().Buckets), r.manifest().Moves), "2 0")
}

func TestThePolicysMoveNeedsRoomToGoOnToo(t *testing.T) {
	r := newRig(t, spreadShape, 60)
	assert.Is(r, assert.ErrorOf(r.Move(ctx, r.mandated(resize(4), rebalance.Options{Progress: func(rebalance.Progress) { r.Stop() }}))), rebalance.ErrStopped)
	request := r.mandated(resume, plain)
	request.Mandate.Admit = func([]rebalance.Space) error { return backend.ErrNoSpace }
	assert.Is(r, assert.ErrorOf(r.Move(ctx, request)), backend.ErrNoSpace)
	assert.Is(r, assert.ErrorOf(r.Move(ctx, r.mandated(resume, plain))), nil)
	assert.Equal(r, len(r.manifest().Layout.Buckets), 4)
	r.sound()
}

func TestWhatWasMeasuredBeforeTheBucketsWereReplacedIsNotActedOn(t *testing.T) {
	r := newRig(t, spreadShape, 60)
	request := r.mandated(resize(1), plain)
	// This is the manifest from before a sorted load: the same moves, and other buckets.
	before := r.manifest().Clone()
	before.Layout.Buckets = nil
	for _, entry := range r.manifest().Buckets {
		before.Layout.Buckets = append(before.Layout.Buckets, buckets.AddBucket(before, entry.ID, entry))
	}
	request.Mandate.Seen = before
	assert.Is(r, assert.ErrorOf(r.Move(ctx, request)), ErrOutdated)
	assert.Is(r, assert.ErrorOf(r.Count(ctx, before, []int{0, 1}, true)), ErrOutdated)
}

func TestABalanceThatAnotherMoveOvertakesCountsAgain(t *testing.T) {
	r := newRig(t, spreadShape, 60)
	r.write([]backend.Op{r.put("large", 5000), r.put("larger", 6000)})
	overtaken := make(chan struct{}, 1)
	r.hook.Store(new(faults.Hook(func(_ faults.Call, do func() error) error {
		select {
		case overtaken <- struct{}{}:
			assert.Is(r, assert.ErrorOf(r.run(resize(3), plain)), nil)
		default:
		}
		return do()
	})))
	balance := rebalance.Move{Kind: rebalance.Balance}
	r.finish(balance, plain)
	assert.Equal(r, fmt.Sprint(len(r.manifest().Buckets), r.manifest().Moves), "3 2")
	assert.Equal(r, r.finish(balance, plain).Keys, 0)
	r.sound()
}
