package mover

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
)

// Each call to the engine or the folder fails in turn, from the first of the move's
// beginning to the last of its end. Then records are deleted, and the move goes on or back.
func TestAMoveSurvivesAFaultAtEachOfItsCalls(t *testing.T) {
	effort.Slow(t)
	onShapes(t, func(t *testing.T, shape manifest.Shape) {
		for n, met := 1, true; met; n++ {
			for i, mode := range []faults.Mode{faults.PowerLoss, faults.TookEffect} {
				t.Run("", func(t *testing.T) {
					r := newRig(t, shape, 24)
					r.where = fmt.Sprintf("%s at call %d: ", mode, n)
					start := r.machine.Calls()
					r.machine.Fail(n, mode)
					_, err := r.run(drain(3), plain)
					if met = r.machine.Calls() >= start+n; !met {
						assert.Is(r, err, nil)
					}
					if r.machine.Heal(); mode == faults.PowerLoss {
						r.crash()
					}
					r.readable()
					r.churn()
					want := 3
					if (n+i)%2 == 0 && r.manifest().Move != nil {
						r.finish(abort, plain)
						want = 4
					} else {
						r.finish(drain(3), plain)
					}
					assert.Equal(r, len(r.manifest().Layout.Buckets), want)
					r.sound()
				})
			}
		}
	})
}

func TestAnAbortSurvivesACrashAtEachOfItsCalls(t *testing.T) {
	effort.Slow(t)
	for n, met := 1, true; met; n++ {
		t.Run("", func(t *testing.T) {
			r := newRig(t, keyShape, 24)
			r.where = fmt.Sprintf("at call %d: ", n)
			r.interrupt(1, expand(5), plain)
			start := r.machine.Calls()
			r.machine.Fail(n, faults.PowerLoss)
			_, _ = r.run(abort, plain)
			met = r.machine.Calls() >= start+n
			r.crash()
			r.churn()
			r.finish(abort, plain)
			assert.Equal(r, len(r.manifest().Buckets), 4)
			r.sound()
		})
	}
}

func TestReadersFindEveryRecordAroundEachCommit(t *testing.T) {
	onShapes(t, func(t *testing.T, shape manifest.Shape) {
		r := newRig(t, shape, 30)
		r.hook.Store(new(faults.Hook(func(call faults.Call, do func() error) error {
			if call.Name != "apply" {
				return do()
			}
			err := do()
			for key := range r.model {
				if _, err := r.set.Get(ctx, []byte(key)); err != nil {
					t.Errorf("after a commit to %s: %v", call.Location, err)
				}
			}
			return err
		})))
		r.finish(spread, plain)
		r.finish(expand(5), plain)
		r.finish(compact, plain)
	})
}

func TestAReadThatAWholeMoveOvertakesFindsItsRecord(t *testing.T) {
	r := newRig(t, keyShape, 10)
	r.hook.Store(new(faults.Hook(func(_ faults.Call, do func() error) error {
		r.hook.Store(nil)
		r.finish(compact, plain) // the read has chosen its bucket, which is now removed
		return do()
	})))
	r.readable()
}

func TestWritesBetweenAnyTwoStepsSurvive(t *testing.T) {
	onShapes(t, func(t *testing.T, shape manifest.Shape) {
		r := newRig(t, shape, 200)
		for _, move := range []rebalance.Move{spread, expand(6), resize(3), drain(1), compact} {
			r.add(60)
			r.finish(move, rebalance.Options{Progress: func(rebalance.Progress) {
				r.churn()
				r.sound()
			}})
		}
	})
}

func TestACopyThatReadsBackWrongKeepsTheOriginal(t *testing.T) {
	r := newRig(t, keyShape, 30)
	r.interrupt(0, spread, plain)
	r.hook.Store(new(faults.Hook(func(call faults.Call, do func() error) error {
		if i := slices.IndexFunc(call.Ops, func(op backend.Op) bool { return len(op.Value) > 300 }); i >= 0 {
			call.Ops[i].Value = bytes.ToUpper(call.Ops[i].Value)
		}
		return do()
	})))
	assert.Is(r, assert.ErrorOf(r.run(resume, plain)), backend.ErrCorrupt, "the original is kept")
	r.hook.Store(nil)
	r.sound()
	r.finish(resume, plain)
	r.sound()
}
