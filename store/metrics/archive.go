package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringshard/ringshard/store"
)

// Only a store with an archive has these series.
var archiveSeries = []struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*store.ArchiveStats) float64
}{
	{
		describe("archive_failing", "Whether the archive is failing, stalled or without a base."), prometheus.GaugeValue,
		func(a *store.ArchiveStats) float64 { return oneIf(a.Error != "") },
	},
	{
		describe("archive_lag_seconds", "Age of the oldest write that the archive lacks."), prometheus.GaugeValue,
		func(a *store.ArchiveStats) float64 { return a.Lag.Seconds() },
	},
	{
		describe("archive_backlog_bytes", "Size of the writes that wait to be shipped."), prometheus.GaugeValue,
		func(a *store.ArchiveStats) float64 { return float64(a.Backlog) },
	},
	{
		describe("archive_base_timestamp_seconds", "Time of the archive's newest base, or 0 if it has none."), prometheus.GaugeValue,
		func(a *store.ArchiveStats) float64 { return float64(max(a.Base.Unix(), 0)) },
	},
	{
		describe("archive_gaps_total", "Gaps in the archive found since the store was opened."), prometheus.CounterValue,
		func(a *store.ArchiveStats) float64 { return float64(a.Gaps) },
	},
}
