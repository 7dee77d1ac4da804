package metrics_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/metrics"
)

// watched returns a store, and a function that checks its counts of errors and conflicts.
func watched(t *testing.T) (*store.Store, func(stores, callers, conflicts float64)) {
	s := assert.Must(store.Open(t.Context(), t.TempDir(), &store.Options{Buckets: 1}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	registry := prometheus.NewPedanticRegistry()
	assert.Is(t, registry.Register(metrics.New(s)), nil)
	return s, func(stores, callers, conflicts float64) {
		t.Helper()
		got := scrape(t, registry)
		assert.Equal(t, got["ringshard_operation_errors_total"], stores)
		assert.Equal(t, got["ringshard_operation_caller_errors_total"], callers)
		assert.Equal(t, got["ringshard_transaction_conflicts_total"], conflicts)
		assert.Equal(t, got["ringshard_damage_total"], 0)
	}
}

func TestTheCallersOwnErrorsAreNotTheStores(t *testing.T) {
	ctx := t.Context()
	s, counts := watched(t)
	own := fmt.Errorf("the upload is %w", store.ErrCorrupt)
	decline := func(tx *store.Tx) error {
		assert.Is(t, assert.ErrorOf(tx.Get([]byte("absent"))), store.ErrNotFound)
		return own
	}
	assert.Equal(t, s.Update(ctx, decline), own)
	assert.Equal(t, s.View(ctx, decline), own)
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	assert.Is(t, s.Put(cancelled, []byte("k"), nil), context.Canceled)
	counts(0, 3, 0)

	assert.Says(t, s.View(ctx, func(tx *store.Tx) error { return errors.New("reworded: " + tx.Delete([]byte("k")).Error()) }), "reworded")
	late, cancel := context.WithDeadline(ctx, time.Unix(0, 0))
	defer cancel()
	assert.Is(t, s.Put(late, []byte("k"), nil), context.DeadlineExceeded)
	counts(2, 3, 0)
}

func TestEachStaleRunIsOneConflictAndNoError(t *testing.T) {
	ctx, key := t.Context(), []byte("k")
	s, counts := watched(t)
	goStale := func(tx *store.Tx) {
		_, _ = tx.Get(key) // absent at first
		assert.Is(t, s.Put(ctx, key, nil), nil)
	}
	runs := 0
	assert.Is(t, s.Update(ctx, func(tx *store.Tx) error {
		if runs++; runs <= 2 {
			goStale(tx)
		}
		if runs == 1 { // the first run hears of it in a read, and the second in its commit
			return assert.ErrorOf(tx.Get(key))
		}
		return tx.Put(key, nil)
	}), nil)
	counts(0, 0, 2)

	tx := assert.Must(s.Begin(ctx, true))(t)
	goStale(tx)
	assert.Is(t, assert.ErrorOf(tx.Get(key)), store.ErrConflict)
	assert.Is(t, tx.Commit(), store.ErrConflict)
	counts(0, 0, 3)
}

func TestEveryKindOfScanIsObservedOnce(t *testing.T) {
	ctx := t.Context()
	s, counts := watched(t)
	for _, err := range s.Scan(ctx, store.Range{After: "no cursor"}) {
		assert.Says(t, err, "cursor")
	}
	counts(1, 0, 0)

	records := assert.Must(store.OpenRecords(ctx, t.TempDir(), &store.Options{Buckets: 1}))(t)
	defer func() { assert.Is(t, records.Close(), nil) }()
	assert.Must(records.Append(ctx, nil))(t)
	assert.Is(t, s.Put(ctx, []byte("k"), nil), nil)
	heard := map[string]int{}
	hear := func(op string, _ time.Duration, _ error) { heard[op]++ }
	s.Observe(hear)
	records.Observe(hear)
	for _, err := range s.ScanItems(ctx, store.Range{}) {
		assert.Is(t, err, nil)
		break
	}
	for _, err := range assert.Must(s.Snapshot(ctx))(t).Scan(ctx, store.Range{}) {
		assert.Is(t, err, nil)
	}
	for _, err := range assert.Must(s.Begin(ctx, false))(t).Scan(store.Range{}) {
		assert.Is(t, err, nil)
	}
	for _, err := range records.Scan(ctx, 0) {
		assert.Is(t, err, nil)
	}
	assert.Equal(t, fmt.Sprint(heard), "map[scan:4]")
}
