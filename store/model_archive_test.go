package store_test

import (
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
)

func TestEveryInstantWithinRetainRestoresAsTheModelWas(t *testing.T) {
	effort.Slow(t)
	inBothLayouts(t, func(t *testing.T, o store.Options) {
		const retain = 12 * time.Second
		steps := 40
		if *soak {
			steps = 400
		}
		// The clock is behind the real one, which dates the journal's files.
		var seconds atomic.Int64
		began, random := time.Now().Add(-24*time.Hour), rand.New(rand.NewPCG(14, uint64(len(t.Name()))))
		now := func() time.Time { return began.Add(time.Duration(seconds.Load()) * time.Second) }
		o.Retain, o.Relaxed = retain, o.Ordered
		m := newMortal(t, *o.WithClock(now), 130)
		events := []func(){
			func() { from := random.IntN(110); m.deleteRange(from, from+20) },
			func() { is(t, m.Checkpoint(ctx), nil) },
			func() { must(m.Resize(ctx, 2+random.IntN(3), nil))(t) },
			func() { must(m.Compact(ctx, []int{0}, nil))(t) },
			func() { must(m.Repair(ctx))(t) },
			func() { must(m.Rebuild(ctx, []int{0}, nil))(t) },
			func() { m.crash(); m.reopen() },
		}
		check := func(at time.Time, want contents) {
			dir, shape := t.TempDir(), store.Options{Engine: "memory", Buckets: 2, Tokens: 8, Ordered: !o.Ordered, Unordered: o.Ordered}
			is(t, store.RestoreArchive(ctx, dir, m.options.Archive, at, shape.WithClock(now)), nil)
			s := open(t, dir, store.Options{}.WithClock(now))
			same(t, must(dump(s))(t), want)
			is(t, s.Close(), nil)
		}
		history := map[int64]contents{}
		for step := range steps {
			seconds.Add(1)
			m.write()
			events[random.IntN(len(events))]()
			is(t, m.SyncArchive(ctx), nil)
			history[seconds.Add(1)] = maps.Clone(m.want)
			if step%20 < 19 {
				continue
			}
			is(t, m.Close(), nil) // so that nothing is pruned meanwhile
			for second := seconds.Load(); second > seconds.Load()-int64(retain/time.Second); second -= 2 {
				check(began.Add(time.Duration(second)*time.Second-time.Millisecond), history[second])
			}
			m.reopen()
		}
		spans := must(store.VerifyArchive(ctx, m.options.Archive))(t).Spans
		if len(spans) != 1 || spans[0].From.Before(began.Add(retain)) {
			t.Fatalf("the archive has a gap, or was never pruned: %v", spans)
		}
	})
}
