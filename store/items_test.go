package store_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func TestAnItemExpiresAtTheTimeThatItWasGiven(t *testing.T) {
	ways := map[string]func(*store.Store, store.Item) error{
		"transaction": func(s *store.Store, item store.Item) error {
			return s.Update(ctx, func(tx *store.Tx) error {
				_ = tx.PutItem(item) // a refusal fails the commit too
				return nil
			})
		},
		"batch": func(s *store.Store, item store.Item) error {
			var b store.Batch
			b.PutItem(item)
			return s.Write(ctx, &b)
		},
	}
	for name, put := range ways {
		t.Run(name, func(t *testing.T) {
			var seconds atomic.Int64
			seconds.Store(1000)
			dir, key := t.TempDir(), []byte("k")
			options := store.Options{Buckets: 1}.WithClock(func() time.Time { return time.Unix(seconds.Load(), 0) })
			s := assert.Must(store.Open(ctx, dir, options))(t)
			defer func() { assert.Is(t, s.Close(), nil) }()
			until := func(expires time.Time) error {
				return put(s, store.Item{Entry: store.Entry{Key: key, Value: []byte("v")}, Expires: expires})
			}
			expires := func() time.Time {
				tx := assert.Must(s.Begin(ctx, true))(t)
				defer func() { assert.Is(t, tx.Rollback(), nil) }()
				return assert.Must(tx.GetItem(key))(t).Expires
			}

			assert.Is(t, until(time.Unix(2000, 7)), nil)
			assert.Says(t, until(time.Unix(0, 0)), "1970")
			assert.Says(t, until(time.Date(2263, 1, 1, 0, 0, 0, 0, time.UTC)), "2263")
			assert.Is(t, s.Close(), nil)
			s = assert.Must(store.Open(ctx, dir, options))(t)
			assert.Equal(t, expires(), time.Unix(2000, 7))
			seconds.Store(2001)
			assert.Is(t, assert.ErrorOf(s.Get(ctx, key)), store.ErrNotFound)

			assert.Is(t, until(time.Time{}), nil)
			assert.Equal(t, expires(), time.Time{})
			assert.Is(t, until(time.Unix(1500, 0)), nil)
			assert.Is(t, assert.ErrorOf(s.Get(ctx, key)), store.ErrNotFound)
		})
	}
}

func TestATransactionSeesItsOwnItemsAndConflictsOverATime(t *testing.T) {
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 1}))(t)
	defer func() { assert.Is(t, s.Close(), nil) }()
	own := store.Item{Entry: store.Entry{Key: []byte("own")}, Expires: time.Unix(7e9, 0)}
	assert.Is(t, s.View(ctx, func(tx *store.Tx) error { return tx.PutItem(own) }), store.ErrReadOnly)
	assert.Is(t, s.Put(ctx, []byte("shared"), nil), nil)

	tx := assert.Must(s.Begin(ctx, true))(t)
	assert.Is(t, tx.PutItem(own), nil)
	assert.Equal(t, assert.Must(tx.GetItem(own.Key))(t).Expires, own.Expires)
	var scanned []time.Time
	for item, err := range tx.ScanItems(store.Range{Prefix: own.Key, KeysOnly: true}) {
		scanned = append(scanned, assert.Must(item, err)(t).Expires)
	}
	assert.Equal(t, len(scanned), 1)
	assert.Equal(t, scanned[0], own.Expires)

	assert.Must(tx.GetItem([]byte("shared")))(t)
	assert.Is(t, s.PutTTL(ctx, []byte("shared"), nil, time.Hour), nil)
	assert.Is(t, tx.Commit(), store.ErrConflict)
}
