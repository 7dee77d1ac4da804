package rebuild_test

import (
	"context"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/rebuild"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/bucketstest"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/internal/testutil/paths"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/rebalance"
)

var (
	ctx = context.Background()
	is  = assert.Is
)

// A history is an archive in memory. It has the ops of each epoch, from the first.
type history struct {
	epochs [][]backend.Op
	holds  int
}

func (*history) Await(context.Context, uint64) error { return nil }

func (h *history) Replay(ctx context.Context, epoch uint64, visit func(backend.Op) error) error {
	return h.ReplayLog(ctx, 0, epoch, visit)
}

func (h *history) ReplayLog(_ context.Context, after, through uint64, visit func(backend.Op) error) error {
	for _, ops := range h.epochs[after:through] {
		for _, op := range ops {
			if err := visit(op); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *history) Hold() func() {
	h.holds++
	return func() { h.holds-- }
}

// A rig is two buckets with an archive, of which bucket 0 has been lost.
type rig struct {
	*bucketstest.Rig
	rebuilder *rebuild.Rebuilder
	history   history
	want      []backend.Op
}

const keys = 64

func newRig(t *testing.T) *rig {
	r := &rig{Rig: bucketstest.New(t, memory.New())}
	r.attach()
	r.overwrite('a')
	r.Lose()
	return r
}

func (r *rig) attach() {
	idle := paths.New(r.T)
	r.rebuilder = rebuild.New(rebuild.Config{
		Set:          r.Set,
		Archive:      &r.history,
		Pipeline:     idle.Pipeline,
		Checkpointer: write.NewCheckpointer(idle.Pipeline, nil),
		Snapshots:    idle.Snapshots,
		BetweenMoves: func(_ context.Context, work func() error) error { return work() },
	})
}

// overwrite archives and checkpoints a value for each key, so large that a rebuild takes several batches.
func (r *rig) overwrite(first byte) {
	value := make([]byte, 1000)
	value[0] = first
	r.want = bucketstest.Puts(keys, string(value))
	r.history.epochs = append(r.history.epochs, r.want)
	is(r, r.rebuilder.Checkpoint(ctx, 0, func() error { return r.Apply(r.want) }), nil)
}

func (r *rig) rebuild(o rebalance.Options) error {
	o.Engine = r.Engine
	return assert.ErrorOf(r.rebuilder.Rebuild(ctx, nil, o))
}

func (r *rig) stopHalfway() {
	is(r, r.rebuild(rebalance.Options{Progress: func(p rebalance.Progress) {
		if 2*p.Keys >= p.TotalKeys {
			r.rebuilder.Stop()
		}
	}}), rebalance.ErrStopped)
}

func TestARebuiltBucketHasTheWritesThatWereDroppedForIt(t *testing.T) {
	r := newRig(t)
	r.overwrite('b')
	assert.Equal(t, r.State(0), buckets.Barred)
	is(t, r.rebuild(rebalance.Options{}), nil)
	r.Holds(r.want)
	assert.Equal(t, r.history.holds, 0)
}

func TestAStoppedRebuildHoldsTheArchiveAndRepeatsNoBatch(t *testing.T) {
	r, written := newRig(t), 0
	r.stopHalfway()
	assert.Equal(t, r.history.holds, 1)
	r.SetHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" {
			written += len(call.Ops) - 1 // but for the meta record
		}
		return do()
	})
	is(t, r.rebuild(rebalance.Options{}), nil)
	assert.Equal(t, written > 0 && written <= keys/4, true)
	r.Holds(r.want)
}

func TestARebuildThatLosesARecordFailsItsProof(t *testing.T) {
	r := newRig(t)
	r.SetHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 2 {
			call.Ops[0].Value = nil
		}
		return do()
	})
	is(t, r.rebuild(rebalance.Options{}), backend.ErrCorrupt, "the tally says")
	assert.Equal(t, r.State(0), buckets.Away)
	r.SetHook(nil)
	is(t, r.rebuild(rebalance.Options{}), nil)
	r.Holds(r.want)
	is(t, r.Close(), nil)
	is(t, r.Reopen(), nil)
	r.Holds(r.want)
}

func TestOnlyWritesThatReachAMissingBucketAreRefused(t *testing.T) {
	r := newRig(t)
	is(t, r.rebuilder.Admit(&write.Write{Ops: r.want[:1]}, 0), backend.ErrUnavailable)
	is(t, r.rebuilder.Admit(&write.Write{Ops: r.want[1:2]}, 0), nil)
}
