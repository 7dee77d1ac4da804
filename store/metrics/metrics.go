// Package metrics exports the state of a store to Prometheus:
//
//	prometheus.MustRegister(metrics.New(s))
//
// For several stores, give each a label with [prometheus.WrapRegistererWith].
// Each scrape calls the store's Stats.
package metrics

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// statsTimeout is below Prometheus's default scrape timeout.
const statsTimeout = 8 * time.Second

// A Store is a [store.Store] or [store.Records].
type Store interface {
	Stats(context.Context) (store.Stats, error)
	Observe(func(op string, took time.Duration, err error))
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("ringshard_"+name, help, labels, nil)
}

var (
	up             = describe("up", "Whether the store answered this scrape.")
	bucketUp       = describe("bucket_up", "Whether a bucket can be read.", "bucket")
	bucketKeys     = describe("bucket_keys", "Keys in a bucket.", "bucket")
	bucketBytes    = describe("bucket_bytes", "Bytes of keys and values in a bucket.", "bucket")
	bucketDisk     = describe("bucket_disk_bytes", "Room that a bucket takes on its disk.", "bucket")
	bucketFree     = describe("bucket_disk_free_bytes", "Free room on the disk of a bucket.", "bucket")
	snapshots      = describe("snapshots", "Open snapshots.")
	oldestSnapshot = describe("oldest_snapshot_seconds", "Age of the oldest open snapshot, or 0 if there is none.")
	policyLimit    = describe("policy_max_bucket_bytes", "Size that the policy keeps buckets under.")
	policyState    = describe("policy_state", "Whether the policy is in a state.", "state")
	policyOver     = describe("policy_oversized", "Whether some part is over the policy's limit alone.")
	policyMoves    = describe("policy_moves_total", "Moves that the policy has finished since the store was opened.")
	policyFailures = describe("policy_failures_total", "Times that the policy has failed since the store was opened.")
	backlog        = describe("journal_backlog_bytes", "Size of the writes that await a checkpoint.")
	failing        = describe("checkpoint_failing", "Whether the last checkpoint failed.")
	damage         = describe("damage_total", "Times that damage has been met since the store was opened.")
	conflicts      = describe("transaction_conflicts_total", "Runs of transactions that another write has made stale.")
	moveUnfinished = describe("move_unfinished", "Whether a move has begun and not ended.")
	moveRunning    = describe("move_running", "Whether a move is running.")
	moveDone       = describe("move_done_bytes", "Bytes that the unfinished move has moved.")
	movePlanned    = describe("move_planned_bytes", "Bytes that the unfinished move moves in all.")
	moveETA        = describe("move_eta_seconds", "Time that the running move has left, or 0 if unknown.")
)

type collector struct {
	store    Store
	latency  *prometheus.HistogramVec
	failures *prometheus.CounterVec
	callers  *prometheus.CounterVec
}

// New returns a collector for s. It takes the place of any function given to s.Observe.
func New(s Store) prometheus.Collector {
	c := &collector{
		store: s,
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "ringshard_operation_duration_seconds", Help: "Time that reads and writes take.",
			Buckets: prometheus.ExponentialBuckets(4e-6, 2.5, 17),
		}, []string{"op"}),
		failures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "ringshard_operation_errors_total", Help: "Reads and writes that the store has failed or refused.",
		}, []string{"op"}),
		callers: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "ringshard_operation_caller_errors_total",
			Help: "Reads and writes that the caller has cancelled, or rolled back with an error of its own.",
		}, []string{"op"}),
	}
	// A series that starts at its first event hides that event from a rate.
	for _, op := range []string{"get", "put", "delete", "write", "append", "update", "view", "scan"} {
		c.latency.WithLabelValues(op)
		c.failures.WithLabelValues(op)
		c.callers.WithLabelValues(op)
	}
	s.Observe(c.observe)
	return c
}

func (c *collector) observe(op string, took time.Duration, err error) {
	c.latency.WithLabelValues(op).Observe(took.Seconds())
	_, declined := errors.AsType[*txn.Declined](err)
	switch {
	case err == nil || errors.Is(err, store.ErrNotFound):
	case declined || errors.Is(err, context.Canceled): // a deadline that passes may be the store's doing
		c.callers.WithLabelValues(op).Inc()
	case errors.Is(err, store.ErrConflict): // Stats counts those, with the ones that Update hides
	default:
		c.failures.WithLabelValues(op).Inc()
	}
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	c.latency.Describe(out)
	c.failures.Describe(out)
	c.callers.Describe(out)
	for _, series := range archiveSeries {
		out <- series.desc
	}
	for _, d := range []*prometheus.Desc{
		up, bucketUp, bucketKeys, bucketBytes, backlog, failing, damage, moveUnfinished, moveRunning, moveDone, movePlanned, moveETA,
		bucketDisk, bucketFree, snapshots, oldestSnapshot, policyLimit, policyState, policyOver, policyMoves, policyFailures, conflicts,
	} {
		out <- d
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	c.latency.Collect(out)
	c.failures.Collect(out)
	c.callers.Collect(out)
	send := func(d *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
		metric, err := prometheus.NewConstMetric(d, kind, value, labels...)
		if err != nil {
			metric = prometheus.NewInvalidMetric(d, err)
		}
		out <- metric
	}
	gauge := func(d *prometheus.Desc, value float64, labels ...string) {
		send(d, prometheus.GaugeValue, value, labels...)
	}

	ctx, cancel := context.WithTimeout(context.Background(), statsTimeout)
	defer cancel()
	stats, err := c.store.Stats(ctx)
	if gauge(up, oneIf(err == nil)); err != nil {
		return
	}
	for id, b := range byID(stats.Buckets) {
		gauge(bucketUp, oneIf(b.Error == ""), strconv.Itoa(id))
		gauge(bucketKeys, float64(b.Keys), strconv.Itoa(id))
		gauge(bucketBytes, float64(b.Bytes), strconv.Itoa(id))
		if b.DiskBytes >= 0 {
			gauge(bucketDisk, float64(b.DiskBytes), strconv.Itoa(id))
		}
		if b.DiskFree >= 0 {
			gauge(bucketFree, float64(b.DiskFree), strconv.Itoa(id))
		}
	}
	gauge(snapshots, float64(stats.Snapshots))
	gauge(oldestSnapshot, stats.OldestSnapshot.Seconds())
	if p := stats.Policy; p != nil {
		gauge(policyLimit, float64(p.Policy.MaxBucketBytes))
		for _, state := range []rebalance.PolicyState{rebalance.PolicyIdle, rebalance.PolicyMoving, rebalance.PolicyPaused, rebalance.PolicyFailing} {
			gauge(policyState, oneIf(p.State == state), string(state))
		}
		gauge(policyOver, oneIf(p.Oversized != ""))
		send(policyMoves, prometheus.CounterValue, float64(p.Moves))
		send(policyFailures, prometheus.CounterValue, float64(p.Failures))
	}
	if stats.Archive != nil {
		for _, series := range archiveSeries {
			send(series.desc, series.kind, series.value(stats.Archive))
		}
	}
	gauge(backlog, float64(stats.Backlog))
	gauge(failing, oneIf(stats.CheckpointError != ""))
	send(damage, prometheus.CounterValue, float64(stats.Damage))
	send(conflicts, prometheus.CounterValue, float64(stats.Conflicts))
	var move rebalance.Progress
	if gauge(moveUnfinished, oneIf(stats.Move != nil)); stats.Move != nil {
		move = *stats.Move
	}
	gauge(moveRunning, oneIf(move.Running))
	gauge(moveDone, float64(move.Bytes))
	gauge(movePlanned, float64(move.TotalBytes))
	gauge(moveETA, move.ETA.Seconds())
}

// byID adds a bucket that is being replaced to its replacement, which has the same ID
// and comes first. The free room is that of the replacement's disk.
func byID(buckets []rebalance.Bucket) map[int]rebalance.Bucket {
	sums := map[int]rebalance.Bucket{}
	for _, b := range buckets {
		if sum, replaced := sums[b.ID]; replaced {
			sum.Keys, sum.Bytes, sum.Error = sum.Keys+b.Keys, sum.Bytes+b.Bytes, sum.Error+b.Error
			if b.DiskBytes >= 0 {
				sum.DiskBytes = max(sum.DiskBytes, 0) + b.DiskBytes
			}
			b = sum
		}
		sums[b.ID] = b
	}
	return sums
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
