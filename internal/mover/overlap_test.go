package mover

import (
	"fmt"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
)

// onDisks runs a test on each kind of store, spread over two disks, with a record under most labels.
func onDisks(t *testing.T, test func(t *testing.T, start func(*testing.T) *rig)) {
	for name, shape := range map[string]manifest.Shape{
		"keys":    {Buckets: 2, Window: 2, Tokens: 24},
		"ordered": {Buckets: 2, Window: 2, Tokens: 24, Ordered: true},
		"records": {Buckets: 2, Window: 2, Records: true},
	} {
		t.Run(name, func(t *testing.T) { test(t, func(t *testing.T) *rig { return newRig(t, shape, 36, "a", "b") }) })
	}
}

func diskOf(call faults.Call) string { return filepath.Base(filepath.Dir(call.Location)) }

// The sources' first deletes are held until the next copies are durable, and then fail.
// So the copies of two steps are strays, and each would bring back a deleted key.
func TestTheStraysOfTwoOverlappingStepsAreRemoved(t *testing.T) {
	onDisks(t, func(t *testing.T, start func(*testing.T) *rig) {
		for _, crash := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				r := start(t)
				var copies, copiesMeanwhile atomic.Int64
				var failed atomic.Bool
				r.hook.Store(new(faults.Hook(func(call faults.Call, do func() error) error {
					switch {
					case crash && failed.Load(): // nothing is mended before the crash
						return faults.ErrInjected
					case call.Name != "apply" || len(call.Ops) == 1:
					case diskOf(call) > "b":
						copies.Add(1)
					default:
						time.Sleep(time.Second) // until all else waits
						copiesMeanwhile.Store(copies.Load())
						failed.Store(true)
						return faults.ErrInjected
					}
					return do()
				})))
				assert.Is(t, assert.ErrorOf(r.run(expand(4), r.to("c", "d"))), faults.ErrInjected)
				assert.Equal(t, copiesMeanwhile.Load() >= 4, true) // two steps to each of two destinations
				if r.hook.Store(nil); crash {
					r.crash()
				}
				r.churn()
				r.sound()
				r.finish(resume, plain)
				r.sound()
			})
		}
	})
}

func TestOverlappingStepsSurviveAFaultAtEachOfTheirCalls(t *testing.T) {
	onDisks(t, func(t *testing.T, start func(*testing.T) *rig) {
		// The calls that begin a move are the same without overlap.
		stride := effort.Pick(23, 7, 1)
		for n, met := 1, true; met; n += stride {
			t.Run("", func(t *testing.T) {
				r, mode := start(t), []faults.Mode{faults.PowerLoss, faults.TookEffect, faults.Passing}[n%3]
				r.where = fmt.Sprintf("%s at call %d: ", mode, n)
				r.interrupt(0, expand(4), r.to("c", "d"))
				first := r.machine.Calls()
				r.machine.Fail(n, mode)
				_, err := r.run(resume, plain)
				if met = r.machine.Calls() >= first+n; !met {
					assert.Is(r, err, nil)
				}
				if r.machine.Heal(); mode == faults.PowerLoss {
					r.crash()
				}
				r.readable()
				r.churn()
				if n%2 == 0 && r.manifest().Move != nil {
					r.finish(abort, plain)
				} else {
					r.finish(resume, plain)
				}
				r.sound()
			})
		}
	})
}

func TestALimitedMoveUsesOnlyTheLanesThatItsRateNeeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rate, most, disks = 1 << 20, 1 << 30, 8
		var p pacer
		p.setRate(rate)
		defer p.join()()
		lanesAfter := func(turnTakes time.Duration) int {
			for range 20 {
				assert.Is(t, p.wait(ctx, nil, nil), nil)
				next := p.next(most, disks)
				time.Sleep(turnTakes)
				p.spend(int64(next.budget), turnTakes)
			}
			return p.next(most, disks).lanes
		}
		assert.Equal(t, lanesAfter(5*time.Millisecond), 1)
		assert.Equal(t, lanesAfter(60*time.Millisecond), 4)
		assert.Equal(t, lanesAfter(time.Second), disks)
		assert.Equal(t, lanesAfter(5*time.Millisecond), 1)
	})
}

func TestAStepOfLargeRecordsKeepsToItsBudgetOnManyDisks(t *testing.T) {
	r := newRig(t, manifest.Shape{Buckets: 8, Window: 8, Records: true}, 0, "a", "b", "c", "d", "e", "f", "g", "h")
	for range 16 {
		r.write([]backend.Op{r.put("", 10<<10)}) // more than a step's budget
	}
	var last int64
	options := r.to("new")
	options.Progress = func(p rebalance.Progress) {
		assert.Equal(t, p.Keys-last <= 4, true) // on eight disks a turn has four steps
		last = p.Keys
	}
	assert.Equal(t, r.finish(relocate, options).Keys, 16)
	r.sound()
}
