package store_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/store"
)

func TestSIGKILLLosesNothing(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	onEngines(t, func(t *testing.T, engine string) {
		const fixed = 1000
		kills := 8
		if *soak {
			kills = map[string]int{"bolt": 500, "badger": 500, "pebble": 100}[engine]
		}
		dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 1))
		archive := t.TempDir() // which is pruned after every base
		s := open(t, dir, &store.Options{Archive: archive, Retain: time.Nanosecond, Engine: engine, Buckets: 3, Window: 1, Tokens: 64, Ordered: engine == "pebble"})
		is(t, storetest.Fill(ctx, s, fixed), nil)
		is(t, s.Close(), nil)
		var acknowledged [storetest.Writers]int
		writes, midMove := 0, 0
		for kill := range kills {
			owner := storetest.StartOwner(t, dir)
			if kill%4 != 3 { // the others may die while they recover
				owner.Await(t, storetest.Busy)
			}
			time.Sleep(time.Duration(random.IntN(150)) * time.Millisecond)
			heard := owner.Kill()
			if len(heard.Failures) > 0 {
				t.Fatalf("kill %d: %q", kill, heard.Failures)
			}
			for writer, n := range heard.Acknowledged {
				acknowledged[writer] = max(acknowledged[writer], n)
			}
			if writes += heard.Writes; kill%4 == 2 {
				continue // leave the recovery to the next owner
			}
			s := must(store.Open(ctx, dir, nil))(t)
			if must(s.Stats(ctx))(t).Move != nil {
				midMove++
			}
			is(t, storetest.Check(ctx, s, fixed, acknowledged), nil)
			is(t, s.SyncArchive(ctx), nil)
			equal(t, must(s.Stats(ctx))(t).Archive.Gaps, 0)
			is(t, s.Close(), nil)
		}
		s = open(t, dir, nil)
		must(s.Resume(ctx, nil))(t)
		is(t, storetest.Check(ctx, s, fixed, acknowledged), nil)
		is(t, s.SyncArchive(ctx), nil)
		stats, restored := must(s.Stats(ctx))(t), t.TempDir()
		is(t, s.Close(), nil)
		equal(t, len(must(store.VerifyArchive(ctx, archive))(t).Spans), 1)
		is(t, store.RestoreArchive(ctx, restored, archive, time.Time{}, &store.Options{Engine: "bolt"}), nil)
		s = open(t, restored, nil)
		is(t, storetest.Check(ctx, s, fixed, acknowledged), nil)
		equal(t, must(s.Stats(ctx))(t).Keys, stats.Keys)
		t.Logf("%d kills, %d acknowledged batches, %d checks found a move unfinished", kills, writes, midMove)
		equal(t, midMove > 0, true)
	})
}
