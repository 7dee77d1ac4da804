package store

import (
	"context"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
)

// An Item is an entry and the time at which it expires, which is zero for never.
type Item struct {
	Entry
	Expires time.Time
}

func itemOf(key, value []byte, expires int64) Item {
	item := Item{Entry: Entry{key, value}}
	if expires != 0 {
		item.Expires = time.Unix(0, expires)
	}
	return item
}

// itemPut returns the op that stores an item.
func (s *Store) itemPut(item Item) (backend.Op, error) {
	expires, err := write.ExpiryAt(item.Expires)
	if err != nil {
		return backend.Op{}, err
	}
	return s.core.Encoder.PutUntil(item.Key, item.Value, expires)
}

// PutTTL sets a key's value for a time to live, which must be above zero and end before
// 2262. From then on no read finds the key, and the store deletes it in the background.
//
// The time is kept as a point on the wall clock. So a clock that is set back can show a
// key that had expired, unless it has been deleted by then.
func (s *Store) PutTTL(ctx context.Context, key, value []byte, ttl time.Duration) (err error) {
	defer s.observe("put", s.now(), &err)
	op, err := s.core.Encoder.PutTTL(key, value, ttl)
	if err != nil {
		return err
	}
	return s.core.Pipeline.Commit(ctx, &write.Write{Ops: []backend.Op{op}})
}

// GetItem is [Store.Get] that also says when the key expires.
func (s *Store) GetItem(ctx context.Context, key []byte) (item Item, err error) {
	defer s.observe("get", s.now(), &err)
	stored, err := s.core.Encoder.Key(key)
	if err != nil {
		return Item{}, err
	}
	value, expires, err := s.core.Live.Get(ctx, stored)
	if err != nil {
		return Item{}, err
	}
	return itemOf(record.UserKey(stored), value, expires), nil
}
