package metrics_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/metrics"
)

func TestADeadArchiveShows(t *testing.T) {
	dead := filepath.Join(t.TempDir(), "file")
	assert.Is(t, os.WriteFile(dead, nil, 0o600), nil)
	s := assert.Must(store.Open(t.Context(), t.TempDir(), &store.Options{Buckets: 1, Archive: dead}))(t)
	assert.Is(t, s.Put(t.Context(), []byte("k"), nil), nil)
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(metrics.New(s))
	gauges := map[string]float64{}
	for _, family := range assert.Must(registry.Gather())(t) {
		gauges[family.GetName()] = family.GetMetric()[0].GetGauge().GetValue()
	}
	assert.Equal(t, gauges["ringshard_archive_failing"], 1)
	assert.Equal(t, gauges["ringshard_archive_backlog_bytes"] > 0, true)
	assert.Says(t, s.Close(), "is a file")
}
