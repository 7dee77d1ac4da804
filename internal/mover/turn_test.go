package mover

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
)

// onManyDisks returns a rig whose turns take four steps, of at most three records each.
func onManyDisks(t *testing.T) *rig {
	r := newRig(t, manifest.Shape{Buckets: 8, Window: 8, Records: true}, 0, "a", "b", "c", "d", "e", "f", "g", "h")
	var ops []backend.Op
	for range 32 {
		ops = append(ops, r.put("", 1<<10))
	}
	r.write(ops)
	return r
}

// atFirstCopy calls event when a move first writes records to the folder "new".
func (r *rig) atFirstCopy(event func()) {
	var once sync.Once
	r.hook.Store(new(faults.Hook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 1 && diskOf(call) == "new" {
			once.Do(event)
		}
		return do()
	})))
}

func TestAStopOrARateEndsATurnWithTheStepsThatHaveBeenRead(t *testing.T) {
	for name, event := range map[string]func(*rig){
		"a stop": func(r *rig) { r.Stop() },
		"a rate": func(r *rig) { r.current.Load().pace.setRate(1) },
	} {
		t.Run(name, func(t *testing.T) {
			r := onManyDisks(t)
			r.atFirstCopy(func() { event(r) })
			options := r.to("new")
			options.Progress = func(p rebalance.Progress) {
				if p.Keys > 0 {
					r.Stop()
				}
			}
			report, err := r.run(relocate, options)
			assert.Is(t, err, rebalance.ErrStopped)
			if report.Keys == 0 || report.Keys > 6 {
				t.Errorf("%d records have moved, want those of two steps", report.Keys)
			}
			r.sound()
		})
	}
}

func TestANewRateIsNotChargedForWhatMovedWithoutOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pacer
		defer p.join()()
		p.next(32<<20, 16)
		p.setRate(1 << 20)
		p.spend(128<<20, time.Second)
		assert.Equal(t, p.pause(), 0)

		p.next(32<<20, 16)
		p.spend(1<<20, time.Millisecond)
		assert.Equal(t, p.pause() > 0, true)
	})
}

// A move's total can be far too low, and a step that finds little to move may still read much.
func TestATurnHasFewStepsHoweverSmallItsMoveSeems(t *testing.T) {
	r := newRig(t, manifest.Shape{Buckets: 2, Window: 2, Tokens: 24}, 36, "a", "b")
	r.interrupt(0, expand(4), r.to("c", "d"))
	view, move := r.set.View(), *r.manifest().Move
	whole := pace{hurry: true, budget: 32 << 20, steps: 1}

	small := whole.overlapped(view, &move, nil)
	assert.Equal(t, small.steps > 1 && small.steps <= 24 && small.sureSteps <= 8, true)

	move.Moved.Bytes = 1 << 30 // the store has grown since the move began
	assert.Equal(t, whole.overlapped(view, &move, nil).budget, whole.budget/8)
}

func TestAMoveIsCountedBeforeThePolicyRefusesItsRoom(t *testing.T) {
	r := largeRig(t, keyShape)
	exact := r.space(assert.Must(r.survey(ctx, r.designed(resize(3)), nil, true))(r))[0].Needed
	moving, cancel := context.WithCancel(ctx)
	defer cancel()
	request := r.mandated(resize(3), rebalance.Options{Progress: func(rebalance.Progress) { cancel() }})
	request.Mandate.Admit = func(spaces []rebalance.Space) error {
		if spaces[0].Needed > exact {
			return backend.ErrNoSpace
		}
		return nil
	}
	assert.Is(t, assert.ErrorOf(r.Move(moving, request)), context.Canceled)
	assert.Is(t, r.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		assert.Equal(t, w.Manifest().Move != nil, true)
		return nil
	}), nil)
}
