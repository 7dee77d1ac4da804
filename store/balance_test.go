package store_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

var balance = rebalance.Move{Kind: rebalance.Balance}

func bytesOf(b rebalance.Bucket) int64 { return b.Bytes }

// tenants returns the keys of 60 tenants, of which the largest has 27 times as many as the smallest.
func tenants() contents {
	data := contents{}
	for tenant := range 60 {
		for i := range int(300 * math.Pow(float64(tenant+1), -0.8)) {
			data[fmt.Sprintf("tenant-%02d/%04d", tenant, i)] = strings.Repeat("v", 100)
		}
	}
	return data
}

// skew returns the largest bucket's bytes over the mean.
func skew(t *testing.T, s *store.Core) float64 {
	sizes := column(t, s, bytesOf)
	return float64(slices.Max(sizes)) * float64(len(sizes)) / float64(must(s.Stats(ctx))(t).Bytes)
}

func TestBalanceEvensOutSixtyTenants(t *testing.T) {
	effort.Slow(t)
	for i, engine := range []string{"bolt", "pebble"} {
		o, dir, data := store.Options{Engine: engine, Buckets: 6, Separator: "/", Ordered: i%2 == 1, Memory: 1 << 20}, t.TempDir(), tenants()
		s := open(t, dir, &o)
		load(t, s, data)
		before, was := must(s.Stats(ctx))(t), skew(t, s.Core())
		plan := must(s.Plan(ctx, balance, nil))(t)

		halfway(t, s.Core(), balance, rebalance.Options{})
		must(s.Abort(ctx, &rebalance.Options{Rate: rebalance.Unlimited}))(t)
		equal(t, skew(t, s.Core()), was)
		halfway(t, s.Core(), balance, rebalance.Options{})
		is(t, s.Close(), nil)
		s = open(t, dir, &o)
		var last rebalance.Progress
		must(s.Balance(ctx, &rebalance.Options{Rate: rebalance.Unlimited, Progress: func(p rebalance.Progress) { last = p }}))(t)

		moved := float64(last.Bytes) / float64(before.Bytes)
		t.Logf("from %.3f to %.3f times the mean, by moving %.1f%% of the bytes", was, skew(t, s.Core()), 100*moved)
		equal(t, was > 1.3 && skew(t, s.Core()) <= 1.05 && moved <= 0.35, true)
		equal(t, last.Bytes, plan.Bytes)
		for slot, b := range must(s.Stats(ctx))(t).Buckets {
			equal(t, [2]int64{b.Bytes, b.Labels}, [2]int64{plan.After[slot].Bytes, before.Buckets[slot].Labels})
		}
		equal(t, must(s.Balance(ctx, nil))(t), rebalance.Report{})
		holds(t, s, data)
		must(s.Drain(ctx, 2, nil))(t)
		holds(t, s, data)
	}
}

func TestBalanceRespectsWeightsAndNamesWhatIsTooLarge(t *testing.T) {
	for _, ordered := range []bool{false, true} {
		s, data := open(t, t.TempDir(), &store.Options{Engine: "memory", Buckets: 3, Window: 2, Separator: "/", Ordered: ordered}), tenants()
		load(t, s, data)
		says(t, errorOf(s.Balance(ctx, nil)), "spread it first")
		must(s.Resize(ctx, 3, &rebalance.Options{Weights: []float64{1, 1, 2}}))(t)
		equal(t, must(s.Balance(ctx, nil))(t).Oversized, "")
		sizes := column(t, s.Core(), bytesOf)
		if ratio := float64(sizes[2]) / float64(sizes[0]); ratio < 1.85 || ratio > 2.15 {
			t.Fatalf("sizes %v", sizes)
		}

		data["gi\x1bant/1"], data["gi\x1bant/2"] = strings.Repeat("v", 499_992), strings.Repeat("v", 499_992)
		load(t, s, data)
		const named = `"gi\x1bant" (1000000 bytes)`
		equal(t, must(s.Plan(ctx, balance, nil))(t).Oversized, named)
		halfway(t, s.Core(), balance, rebalance.Options{})
		equal(t, must(s.Resume(ctx, &rebalance.Options{Rate: rebalance.Unlimited}))(t).Oversized, named)
		equal(t, must(s.Balance(ctx, nil))(t), rebalance.Report{Oversized: named})
		equal(t, column(t, s.Core(), bytesOf)[2], 1_000_000)
		holds(t, s, data)
	}
}

func TestBalanceEvensOutRecords(t *testing.T) {
	r := openRecords(t, t.TempDir(), &store.Options{Engine: "memory", Buckets: 3, First: 1})
	values := make([][]byte, 9000)
	for i := range values {
		values[i] = make([]byte, 10+i%3*40)
	}
	must(r.AppendBatch(ctx, values))(t)
	halfway(t, r.Core(), balance, rebalance.Options{})
	must(r.AppendBatch(ctx, values[:3]))(t)
	must(r.Resume(ctx, &rebalance.Options{Rate: rebalance.Unlimited}))(t)
	equal(t, skew(t, r.Core()) < 1.03, true)
	equal(t, must(r.Verify(ctx))(t).Keys, 9003)
	must(r.Append(ctx, make([]byte, 1<<20)))(t)
	says(t, errors.New(must(r.Balance(ctx, nil))(t).Oversized), "record 9004 (1048576 bytes")
}

func TestStatsShowEachBucketsDisk(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		s, _, _ := filled(t, store.Options{Engine: engine, Buckets: 2, Window: 1}, 100)
		buckets := must(s.Stats(ctx))(t).Buckets
		// Badger's files are far larger than the room that they take.
		equal(t, buckets[0].DiskBytes > 4000 && buckets[0].DiskBytes < 2<<20 && buckets[0].DiskFree > 0, true)
		equal(t, buckets[1].DiskBytes == 0 && buckets[1].DiskFree > 0, true)
	})
}
