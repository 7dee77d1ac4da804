package dataview

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A keyStore is a [store.Store], or a service's own type around one.
type keyStore interface {
	Stats(ctx context.Context) (store.Stats, error)
	GetItem(ctx context.Context, key []byte) (store.Item, error)
	Put(ctx context.Context, key, value []byte) error
	PutTTL(ctx context.Context, key, value []byte, ttl time.Duration) error
	Delete(ctx context.Context, key []byte) error
	DeleteRange(ctx context.Context, r store.Range) error
	ScanItems(ctx context.Context, r store.Range) iter.Seq2[store.Item, error]
	LoadItems(ctx context.Context, items iter.Seq2[store.Item, error]) (int64, error)
	Snapshot(ctx context.Context) (*store.Snapshot, error)
	Cursor(key []byte) string
}

type keys struct{ keyStore }

func (keys) Records() bool { return false }

func (k keys) Get(ctx context.Context, key []byte) (store.Item, error) { return k.GetItem(ctx, key) }

func (k keys) Put(ctx context.Context, key, value []byte, ttl time.Duration) error {
	if ttl == 0 {
		return k.keyStore.Put(ctx, key, value)
	}
	return k.PutTTL(ctx, key, value, ttl)
}

func (keys) Append(context.Context, []byte) (shard.Label, error) {
	return 0, errors.New("this store holds keys: use put, or create a store with 'init --records'")
}

func (k keys) Scan(ctx context.Context, q Query, visit func(store.Item) error) (more string, err error) {
	scan := k.ScanItems
	if q.Snapshot {
		snapshot, failure := k.Snapshot(ctx)
		if failure != nil {
			return "", failure
		}
		defer func() { err = errors.Join(err, snapshot.Close()) }()
		scan = snapshot.ScanItems
	}
	var visited uint64
	var last []byte
	for item, err := range scan(ctx, q.Range) {
		if err != nil {
			return "", err
		}
		if visited > 0 && visited == q.Limit {
			return k.Cursor(last), nil
		}
		if err := visit(item); err != nil {
			return "", err
		}
		visited, last = visited+1, item.Key
	}
	return "", nil
}
