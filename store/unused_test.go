package store_test

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A diskSet reopens one store with some of the folders beside it as its Locations.
type diskSet struct {
	*testing.T
	root     string
	warnings string // of the last opening
}

// with returns the folder of each bucket after use, as in "a a b".
func (d *diskSet) with(o store.Options, disks string, use func(*store.Store)) string {
	d.Helper()
	var log strings.Builder
	o.Tokens, o.Logger = 48, slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	for name := range strings.FieldsSeq(disks) {
		o.Locations = append(o.Locations, filepath.Join(d.root, name))
	}
	s := assert.Must(store.Open(d.Context(), filepath.Join(d.root, "home"), &o))(d)
	use(s)
	var folders []string
	for _, b := range assert.Must(s.Stats(d.Context()))(d).Buckets {
		folders = append(folders, filepath.Base(filepath.Dir(b.Location)))
	}
	assert.Must(s.Verify(d.Context()))(d)
	assert.Is(d, s.Close(), nil)
	d.warnings = log.String()
	return strings.Join(folders, " ")
}

func (d *diskSet) move(kind rebalance.Kind, buckets int, ids ...int) func(*store.Store) {
	return func(s *store.Store) {
		assert.Must(s.Rebalance(d.Context(), rebalance.Move{Kind: kind, Buckets: buckets, IDs: ids}, nil))(d)
	}
}

func TestAnAddedLocationGetsNewBucketsAndOneThatWasLeftGetsNone(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	d, none := &diskSet{T: t, root: t.TempDir()}, store.Options{}
	assert.Equal(t, d.with(store.Options{Buckets: 2}, "a", func(*store.Store) {}), "a a")
	assert.Equal(t, d.with(none, "a b", d.move(rebalance.Resize, 4)), "a a b b")
	assert.Equal(t, d.with(none, "", d.move(rebalance.Resize, 6)), "a a b b a b") // it is remembered
	assert.Equal(t, d.with(none, "a b", d.move(rebalance.Drain, 0, 0, 1, 4)), "b b b")
	assert.Equal(t, d.warnings, "")
	assert.Equal(t, d.with(none, "a b", d.move(rebalance.Resize, 4)), "b b b b")
	assert.Says(t, errors.New(d.warnings), "has left", filepath.Base(d.root))

	assert.Equal(t, d.with(none, "a b", func(s *store.Store) {
		back := &rebalance.Options{Locations: []string{filepath.Join(d.root, "a")}}
		assert.Must(s.Balance(t.Context(), back))(t)
		assert.Must(s.Relocate(t.Context(), []int{2}, back))(t)
		d.move(rebalance.Resize, 5)(s)
	}), "a b b b a")
	assert.Says(t, errors.New(d.warnings), "balance makes no bucket")
}

func TestThePolicySpreadsOntoAnAddedLocation(t *testing.T) {
	t.Parallel()
	d := &diskSet{T: t, root: t.TempDir()}
	d.with(store.Options{Buckets: 4, Window: 2}, "a", func(s *store.Store) {
		var batch store.Batch
		for i := range 200 {
			batch.Put(fmt.Append(nil, i), make([]byte, 1000))
		}
		assert.Is(t, s.Write(t.Context(), &batch), nil)
	})
	assert.Equal(t, d.with(store.Options{Policy: &rebalance.Policy{MaxBucketBytes: 100_000}}, "a b", func(s *store.Store) {
		for stats := (store.Stats{}); !stats.Spread || stats.Move != nil; time.Sleep(10 * time.Millisecond) {
			stats = assert.Must(s.Stats(t.Context()))(t)
			assert.Equal(t, stats.Policy.Failures, 0)
		}
	}), "a a b b")
}

func TestAnOptionWithNoEffectIsLogged(t *testing.T) {
	t.Parallel()
	d := &diskSet{T: t, root: t.TempDir()}
	d.with(store.Options{Buckets: 1, Retain: time.Hour, Lease: time.Minute}, "", func(*store.Store) {})
	assert.Says(t, errors.New(d.warnings), "option=Retain", "option=Lease")
}

func TestOpenRefusesTheOptionsOfARestore(t *testing.T) {
	t.Parallel()
	for _, o := range []store.Options{{KeepExpired: true}, {Occurrence: 1, ReadOnly: true}} {
		assert.Says(t, assert.ErrorOf(store.Open(t.Context(), t.TempDir(), &o)), "only for a restore")
	}
}
