package store_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// await returns the store's state once its policy has got so far.
func await(t *testing.T, s *store.Core, reached func(store.Stats) bool) store.Stats {
	t.Helper()
	for end := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		stats := must(s.Stats(ctx))(t)
		if reached(stats) {
			return stats
		}
		if time.Now().After(end) {
			t.Fatalf("the policy is at %+v, with the buckets %+v", stats.Policy, stats.Buckets)
		}
	}
}

func inState(state rebalance.PolicyState) func(store.Stats) bool {
	return func(s store.Stats) bool { return s.Policy.State == state }
}

func settledUnder(limit int64) func(store.Stats) bool {
	return func(s store.Stats) bool {
		return s.Move == nil && s.Policy.State == rebalance.PolicyIdle && !slices.ContainsFunc(s.Buckets, func(b rebalance.Bucket) bool { return b.Bytes > limit })
	}
}

func TestAPolicyKeepsEveryBucketUnderItsLimit(t *testing.T) {
	effort.Slow(t)
	const limit = 50_000
	for i, engine := range []string{"badger", "bolt"} {
		t.Run(fmt.Sprint(engine, i), func(t *testing.T) {
			t.Parallel()
			policy := &rebalance.Policy{MaxBucketBytes: limit}
			s := open(t, t.TempDir(), &store.Options{Engine: engine, Buckets: 2, Window: 1, Separator: "/", Ordered: i%2 == 1, Policy: policy, Memory: 1 << 20})
			policy.MaxBucketBytes = 1 // which is the caller's again
			data := tenants()
			load(t, s, data)
			stats := await(t, s.Core(), settledUnder(limit))
			equal(t, stats.Spread && int64(len(stats.Buckets)) <= 3*(stats.Bytes/limit+1) && stats.Policy.Moves >= 2, true)
			holds(t, s, data)

			is(t, errors.Join(s.DeleteRange(ctx, store.Range{}), s.Checkpoint(ctx)), nil)
			await(t, s.Core(), func(s store.Stats) bool { return s.Move == nil && len(s.Buckets) == 2 })
		})
	}
}

func TestAPolicyGrowsAStoreOfRecords(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	r := openRecords(t, t.TempDir(), &store.Options{Buckets: 2, Window: 1, Policy: &rebalance.Policy{MaxBucketBytes: 20_000}})
	must(r.AppendBatch(ctx, slices.Repeat([][]byte{make([]byte, 10)}, 9000)))(t)
	equal(t, len(await(t, r.Core(), settledUnder(20_000)).Buckets), 9)
	equal(t, must(r.Verify(ctx))(t).Keys, 9000)
}

func TestAPolicyNamesAPartOverItsLimitAndDoesNotGrow(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir(), &store.Options{Buckets: 2, Separator: "/", Policy: &rebalance.Policy{MaxBucketBytes: 1000}})
	load(t, s, contents{"giant/1": strings.Repeat("v", 49_993), "small/1": "v"})
	stats := await(t, s.Core(), func(s store.Stats) bool { return s.Policy.Oversized != "" })
	equal(t, fmt.Sprintln(stats.Policy.Oversized, stats.Policy.State, len(stats.Buckets)), "\"giant\" (50000 bytes) idle 2\n")
}

func TestAPolicySeesWhatTakesABucketWithALargePartOverItsLimit(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, dir, &store.Options{Buckets: 1, Separator: "/"})
	load(t, s, contents{"large/1": strings.Repeat("v", 9500)})
	is(t, s.Close(), nil)
	s = open(t, dir, &store.Options{Policy: &rebalance.Policy{MaxBucketBytes: 10_000}})
	await(t, s.Core(), func(s store.Stats) bool { return strings.Contains(s.Policy.Reason, "no move is needed") })
	load(t, s, contents{"small/1": strings.Repeat("v", 700)})
	is(t, s.Checkpoint(ctx), nil)
	await(t, s.Core(), settledUnder(10_000))
}

func TestAPolicyWaitsForARebuildAndItsGrowthIsRebuiltToo(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	limit := must(m.Stats(ctx))(t).Bytes / 4
	is(t, m.Close(), nil)
	m.kill(1)
	m.options.Policy = &rebalance.Policy{MaxBucketBytes: limit}
	m.reopen()
	equal(t, await(t, m.Core(), inState(rebalance.PolicyPaused)).Policy.Failures, 0)
	must(m.Rebuild(ctx, nil, nil))(t)
	grown := await(t, m.Core(), settledUnder(limit)).Buckets

	m.kill(serialOf(grown[len(grown)-1].Location))
	equal(t, len(m.read()) > 0, true)
	await(t, m.Core(), inState(rebalance.PolicyPaused))
	must(m.Rebuild(ctx, nil, nil))(t)
	await(t, m.Core(), settledUnder(limit))
	holds(t, m.Store, m.want)
}

func TestAPolicysMoveOutlastsCloseAndYieldsToAnOperator(t *testing.T) {
	t.Parallel()
	s, dir, data := filled(t, store.Options{Buckets: 2}, 1000)
	is(t, s.Close(), nil)
	reopen := func(o store.Options) {
		is(t, s.Close(), nil)
		s = open(t, dir, &o)
	}
	// At a byte a second, only outside help ends the move.
	crawling := store.Options{Policy: &rebalance.Policy{MaxBucketBytes: 40_000, Rate: 1}}
	moved := func(keys int64) func(store.Stats) bool {
		return func(s store.Stats) bool {
			return s.Move != nil && s.Move.Running && s.Move.Keys == keys && s.Move.Rate == 1
		}
	}
	reopen(crawling)
	await(t, s.Core(), moved(1))
	reopen(store.Options{Policy: crawling.Policy, ReadOnly: true})
	equal(t, must(s.Stats(ctx))(t).Policy, nil)
	reopen(crawling)
	await(t, s.Core(), moved(2))

	must(s.Drain(ctx, 0, nil))(t)
	equal(t, fmt.Sprint(column(t, s.Core(), idOf)), "[1 2 3 4 5]")

	crawling.Policy.MaxBucketBytes /= 2
	reopen(crawling)
	await(t, s.Core(), moved(1))
	must(s.Abort(ctx, nil))(t)
	await(t, s.Core(), inState(rebalance.PolicyPaused))
	reopen(crawling)
	stats := await(t, s.Core(), inState(rebalance.PolicyPaused))
	equal(t, stats.Move == nil && len(stats.Buckets) == 5, true)
	holds(t, s, data)
}

func TestABadPolicyIsRefused(t *testing.T) {
	says(t, errorOf(store.Open(ctx, t.TempDir(), &store.Options{Policy: &rebalance.Policy{}})), "MaxBucketBytes of 0")
	says(t, errorOf(store.Open(ctx, t.TempDir(), &store.Options{Policy: &rebalance.Policy{MaxBucketBytes: 1, Rate: -1}})), "Rate of -1")
}
