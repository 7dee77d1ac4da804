package store_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// rebuilding loses a source of a move while the journal has writes for it, and then
// replaces a bucket that still serves.
func rebuilding(l *life) {
	var dead atomic.Bool
	backend.Register(l.engine, faults.Wrap(l.machine.Driver(0), 4, func(call faults.Call, do func() error) error {
		if dead.Load() && serialOf(call.Location) == 0 {
			return syscall.EIO
		}
		return do()
	}))
	url, partial := archiveURL(l.machine.NewArchive()), false
	l.adjust = func(o *store.Options) { o.Archive, o.Partial = url, partial }
	ship := func() error { return l.durably(l.core.SyncArchive) }
	l.writeSome(5)
	l.move(rebalance.Move{Kind: rebalance.Expand, Buckets: 4}, rebalance.Options{}, 2)
	l.writeSome(2)
	l.try(ship)

	dead.Store(true)
	_ = l.close()
	// The store cannot be checked, and any bucket that meets the fault is given up too.
	for partial = true; partial; {
		err := l.open()
		if err == nil {
			err = errors.Join(l.core.Checkpoint(ctx), errorOf(l.core.Rebuild(ctx, nil, nil)), errorOf(l.core.Verify(ctx)), l.close())
		}
		if partial = err != nil; partial {
			if l.failures++; l.failures > 10 {
				l.Fatalf("failure %d: %v", l.failures, err)
			}
			l.recover(err)
		}
	}
	l.writeSome(1)
	l.try(func() error {
		if err := ship(); err != nil {
			return err
		}
		return errorOf(l.core.Rebuild(ctx, []int{2}, nil))
	})
	l.move(rebalance.Move{Kind: rebalance.Resume}, rebalance.Options{}, 0)
}

func TestNoFaultAtAnyCallHarmsARebuild(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for _, s := range []scenario{
		{name: "keys", script: rebuilding, buckets: 4},
		{name: "ordered keys", ordered: true, script: rebuilding, buckets: 4},
		{name: "records", records: true, script: rebuilding, buckets: 4},
	} {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			engine, calls := fmt.Sprint("simulated", hookedEngines.Add(1)), 0
			synctest.Test(t, func(t *testing.T) { calls = live(t, s, engine, faults.Passing, 0) })
			stride := sweepStride(41) + len(s.name)*len(faults.Modes)
			if *soak {
				stride = 1
			}
			for i := len(faults.Modes); i < calls*len(faults.Modes); i += stride {
				synctest.Test(t, func(t *testing.T) { live(t, s, engine, faults.Modes[i%len(faults.Modes)], i/len(faults.Modes)) })
			}
			t.Logf("%d calls", calls)
		})
	}
}

func TestADeadDiskAndSIGKILLLoseNothing(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	onEngines(t, func(t *testing.T, engine string) {
		const fixed = 1000
		rounds := 1
		if *soak {
			rounds = 50
		}
		dir, random := t.TempDir(), rand.New(rand.NewPCG(2, uint64(len(engine))))
		s := open(t, dir, &store.Options{Engine: engine, Buckets: 3, Tokens: 64, Ordered: engine == "pebble", Archive: t.TempDir()})
		is(t, errors.Join(storetest.Fill(ctx, s, fixed), s.Close()), nil)
		var acknowledged [storetest.Writers]int
		run := func(location string, until func(storetest.Heard) bool) {
			owner := storetest.StartOwner(t, location)
			owner.Await(t, until)
			time.Sleep(time.Duration(random.IntN(80)) * time.Millisecond)
			heard := owner.Kill()
			equal(t, fmt.Sprint(heard.Failures), "[]")
			for writer, n := range heard.Acknowledged {
				acknowledged[writer] = max(acknowledged[writer], n)
			}
		}
		for range rounds {
			run(dir, storetest.Busy)
			s = open(t, dir, &store.Options{ReadOnly: true})
			holders := slices.DeleteFunc(must(s.Stats(ctx))(t).Buckets, func(b rebalance.Bucket) bool { return b.Keys == 0 })
			is(t, errors.Join(s.Close(), os.RemoveAll(holders[random.IntN(len(holders))].Location)), nil)
			run(storetest.Partial+dir, func(h storetest.Heard) bool { return h.Moving || len(h.Failures) > 0 })
			s = open(t, dir, &store.Options{Partial: true})
			must(s.Rebuild(ctx, nil, nil))(t)
			is(t, errors.Join(storetest.Check(ctx, s, fixed, acknowledged), s.Close()), nil)
		}
	})
}
