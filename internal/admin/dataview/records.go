package dataview

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"time"

	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A recordStore is a [store.Records], or a service's own type around one.
type recordStore interface {
	Stats(ctx context.Context) (store.Stats, error)
	Get(ctx context.Context, id shard.Label) ([]byte, error)
	Put(ctx context.Context, id shard.Label, value []byte) error
	Append(ctx context.Context, value []byte) (shard.Label, error)
	Delete(ctx context.Context, id shard.Label) error
	Scan(ctx context.Context, from shard.Label) iter.Seq2[store.Record, error]
}

// What a store of records refuses.
var (
	ErrLoadRecords    = errors.New("this store holds records, which get their IDs from append: to copy one with its IDs, use backup and restore")
	ErrRangeOfRecords = errors.New("this store holds records, which are deleted one ID at a time")
)

// ParseID returns the ID that a key stands for in a store of records.
func ParseID(key []byte) (shard.Label, error) {
	id, err := strconv.ParseUint(string(key), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%.100q is no ID: this store holds records, whose keys are whole numbers", key)
	}
	return shard.Label(id), nil
}

// FirstID returns the ID at which a scan of records starts, and refuses a range that only keys have.
func FirstID(r store.Range) (shard.Label, error) {
	if len(r.Prefix) > 0 || len(r.End) > 0 || r.After != "" || r.Order == store.ReverseKeyOrder {
		return 0, errors.New("records come in ID order: only --start and --limit select among them")
	}
	return ParseID([]byte(cmp.Or(string(r.Start), "0")))
}

type records struct{ recordStore }

func (records) Records() bool { return true }

func (r records) Get(ctx context.Context, key []byte) (store.Item, error) {
	id, err := ParseID(key)
	if err != nil {
		return store.Item{}, err
	}
	value, err := r.recordStore.Get(ctx, id)
	return store.Item{Entry: store.Entry{Key: key, Value: value}}, err
}

func (r records) Put(ctx context.Context, key, value []byte, ttl time.Duration) error {
	if ttl != 0 {
		return errors.New("this store holds records, which take no time to live: delete them when they are due")
	}
	id, err := ParseID(key)
	if err != nil {
		return err
	}
	return r.recordStore.Put(ctx, id, value)
}

func (r records) Delete(ctx context.Context, key []byte) error {
	id, err := ParseID(key)
	if err != nil {
		return err
	}
	return r.recordStore.Delete(ctx, id)
}

func (records) DeleteRange(context.Context, store.Range) error {
	return ErrRangeOfRecords
}

func (records) LoadItems(context.Context, iter.Seq2[store.Item, error]) (int64, error) {
	return 0, ErrLoadRecords
}

func (r records) Scan(ctx context.Context, q Query, visit func(store.Item) error) (more string, err error) {
	from, err := FirstID(q.Range)
	if err != nil {
		return "", err
	}
	var visited uint64
	for record, err := range r.recordStore.Scan(ctx, from) {
		if err != nil {
			return "", err
		}
		entry := store.Entry{Key: strconv.AppendUint(nil, uint64(record.ID), 10)}
		if visited > 0 && visited == q.Limit {
			return string(entry.Key), nil
		}
		if !q.KeysOnly {
			entry.Value = record.Value
		}
		if err := visit(store.Item{Entry: entry}); err != nil {
			return "", err
		}
		visited++
	}
	return "", nil
}
