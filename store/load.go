package store

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/write"
)

// Load puts entries, in any key order and in bounded memory, and returns how many
// it has stored. Of entries with the same key, the last wins. The iterator may
// reuse its bytes, and another store's Scan will do as one.
//
// Load is not atomic. An error from the iterator, or an entry that is too large,
// ends it with all earlier entries stored. A crash leaves some first part of them.
//
// Past its first quarter of Options.Memory, and at least 32 MiB, a load is sorted in a
// temporary file in the store's folder, and shows only at its end. It then needs room for
// that file and for a second copy of the store, and takes a slower way without, or
// if snapshots or transactions are in use as it ends.
func (s *Store) Load(ctx context.Context, entries iter.Seq2[Entry, error]) (int64, error) {
	return s.LoadItems(ctx, func(yield func(Item, error) bool) {
		entries(func(entry Entry, err error) bool { return yield(Item{Entry: entry}, err) })
	})
}

// LoadItems is [Store.Load] for entries that may expire. One whose time has passed is
// stored too, and hidden, so it replaces an earlier value of its key.
func (s *Store) LoadItems(ctx context.Context, items iter.Seq2[Item, error]) (int64, error) {
	if err := s.core.Writable(ctx); err != nil {
		return 0, err
	}
	l := s.core.NewLoader()
	defer s.core.Opener.Log.Flush()
	defer l.Close()
	var err error
	var n int64
	for item, failure := range items {
		if err = failure; err != nil {
			break
		}
		n++
		var op backend.Op
		if op, err = s.itemOp(item); err != nil {
			err = fmt.Errorf("entry %d: %w", n, err)
			break
		}
		if err = l.Add(ctx, op); err != nil {
			return l.Stored(), err
		}
	}
	err = cmp.Or(l.Flush(ctx), err)
	return l.Stored(), err
}

func (s *Store) itemOp(item Item) (backend.Op, error) {
	expires, err := write.ExpiryAt(item.Expires)
	if err != nil {
		return backend.Op{}, err
	}
	return s.core.Encoder.PutUntil(item.Key, item.Value, expires)
}
