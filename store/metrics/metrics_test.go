package metrics_test

import (
	"context"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/metrics"
)

// scrape sums each metric over its labels. A histogram counts its samples.
func scrape(t *testing.T, registry *prometheus.Registry) map[string]float64 {
	t.Helper()
	sums := map[string]float64{}
	for _, family := range assert.Must(registry.Gather())(t) {
		for _, m := range family.GetMetric() {
			sums[family.GetName()] += m.GetGauge().GetValue() + m.GetCounter().GetValue() + float64(m.GetHistogram().GetSampleCount())
		}
	}
	return sums
}

func TestMetricsFollowTheStore(t *testing.T) {
	ctx := t.Context()
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 2, Memory: 1 << 20, Policy: &rebalance.Policy{MaxBucketBytes: 1 << 30}}))(t)
	registry := prometheus.NewPedanticRegistry()
	assert.Is(t, registry.Register(metrics.New(s)), nil)
	assert.Is(t, storetest.Fill(ctx, s, 2000), nil)
	assert.Is(t, s.Put(ctx, []byte("k"), nil), nil)
	assert.Is(t, assert.ErrorOf(s.Get(ctx, []byte("absent"))), store.ErrNotFound)
	assert.Says(t, s.Put(ctx, nil, nil), "empty key")
	got := scrape(t, registry)
	assert.Equal(t, got["ringshard_operation_duration_seconds"], 3)
	assert.Equal(t, got["ringshard_operation_errors_total"], 1)
	assert.Equal(t, got["ringshard_journal_backlog_bytes"] > 0, true)

	// During a compaction two buckets have each ID.
	moving, cancel := context.WithCancel(ctx)
	_, err := s.Compact(moving, nil, &rebalance.Options{Progress: func(p rebalance.Progress) {
		if p.Keys > 0 {
			cancel()
		}
	}})
	assert.Is(t, err, context.Canceled)
	assert.Must(s.Snapshot(ctx))(t) // which Close ends
	got, stats := scrape(t, registry), assert.Must(s.Stats(ctx))(t)
	var onDisk int64
	for _, b := range stats.Buckets {
		onDisk += b.DiskBytes
	}
	assert.Equal(t, onDisk > stats.Bytes && got["ringshard_bucket_disk_free_bytes"] > 0 && got["ringshard_oldest_snapshot_seconds"] > 0, true)
	for name, want := range map[string]int64{
		"up": 1, "bucket_up": 2, "bucket_keys": 2001, "bucket_bytes": stats.Bytes, "damage_total": 0,
		"bucket_disk_bytes": onDisk, "snapshots": 1, "policy_max_bucket_bytes": 1 << 30, "policy_state": 1, "policy_moves_total": 0,
		"move_unfinished": 1, "move_running": 0, "move_done_bytes": stats.Move.Bytes, "move_planned_bytes": stats.Bytes,
	} {
		if value, found := got["ringshard_"+name]; !found || value != float64(want) {
			t.Errorf("%s is %v, want %d", name, value, want)
		}
	}
	assert.Is(t, s.Close(), nil)
	assert.Equal(t, scrape(t, registry)["ringshard_up"], 0)
}
