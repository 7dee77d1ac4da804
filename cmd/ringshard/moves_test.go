package main

import (
	"context"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

// A stoppedIn is a store whose every call for a move is stopped in the course of one move.
type stoppedIn struct {
	managed
	move rebalance.Move
}

func (s stoppedIn) Rebalance(_ context.Context, _ rebalance.Move, o *rebalance.Options) (rebalance.Report, error) {
	o.Progress(rebalance.Progress{Move: s.move})
	return rebalance.Report{}, rebalance.ErrStopped
}

func TestAMoveThatIsStoppedBehindThePolicysIsNotOneToResume(t *testing.T) {
	policys := rebalance.Move{Kind: rebalance.Resize, Buckets: 6}
	for says, asked := range map[string]rebalance.Move{
		"drain [3] has not begun":   {Kind: rebalance.Drain, IDs: []int{3}},
		"resize to 9 has not begun": {Kind: rebalance.Resize, Buckets: 9},
		"ringshard resume data":     policys,
		"keeps its progress":        {Kind: rebalance.Resume},
	} {
		assert.Is(t, new(app).runMove(t.Context(), stoppedIn{move: policys}, "data", asked, &rebalance.Options{}), rebalance.ErrStopped, says)
	}
}
