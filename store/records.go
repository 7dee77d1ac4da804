package store

import (
	"context"
	"errors"
	"iter"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// Records is a store in which each appended value is a token of its own, and its
// label is its ID. IDs ascend from Options.First with no gap and no reuse, and the
// buckets' record counts are within 1 of each other, deletes aside.
//
// In a Relaxed store, a crash frees the IDs of the appends that it loses.
type Records struct{ *shared }

// A Record is a value and its ID.
type Record struct {
	ID    shard.Label
	Value []byte
}

// Append adds a record and returns its ID.
func (r *Records) Append(ctx context.Context, value []byte) (shard.Label, error) {
	return r.AppendBatch(ctx, [][]byte{value})
}

// AppendBatch adds records, all or none, and returns the first of their consecutive IDs.
func (r *Records) AppendBatch(ctx context.Context, values [][]byte) (first shard.Label, err error) {
	defer r.observe("append", r.now(), &err)
	w := write.Write{Appends: values, First: r.Next()}
	if err := r.core.Pipeline.Commit(ctx, &w); err != nil {
		return 0, err
	}
	return w.First, nil
}

// Next returns the ID above those of all the records that can be read.
func (r *Records) Next() shard.Label { return r.core.Pipeline.Next() }

// idKey returns an ID's stored key. One past all labels stands for those that are no label.
func idKey(id shard.Label) []byte { return record.Key(min(id, record.EndLabel), nil) }

// Get returns a record's value, or [ErrNotFound].
func (r *Records) Get(ctx context.Context, id shard.Label) (value []byte, err error) {
	defer r.observe("get", r.now(), &err)
	value, _, err = r.core.Live.Get(ctx, idKey(id))
	return value, err
}

// Put overwrites a record. It returns [ErrNotFound] for an ID that was deleted or never given out.
func (r *Records) Put(ctx context.Context, id shard.Label, value []byte) (err error) {
	defer r.observe("put", r.now(), &err)
	if err := errors.Join(r.core.Writable(ctx), write.CheckSizes(r.core.Encoder.Limits(), 0, len(value))); err != nil {
		return err
	}
	return r.core.Transactions.Update(ctx, func(tx *txn.Tx) error {
		if id < r.core.Shape.Base || id >= r.Next() {
			return ErrNotFound
		}
		// Overwriting is one way to be rid of a damaged record.
		if _, _, err := tx.Get(idKey(id)); err != nil && !errors.Is(err, ErrCorrupt) {
			return err
		}
		return tx.Add(record.Put(id, nil, value), nil)
	})
}

// Delete removes a record, if it is there. Its ID is not used again.
func (r *Records) Delete(ctx context.Context, id shard.Label) (err error) {
	defer r.observe("delete", r.now(), &err)
	var w write.Write
	if id >= r.core.Shape.Base && id < r.Next() {
		w.Ops = []backend.Op{{Key: idKey(id)}}
	}
	return r.core.Pipeline.Commit(ctx, &w)
}

// Scan returns, in ID order, the records from an ID on that were appended before
// the loop began. Otherwise it behaves as [Store.Scan] does.
func (r *Records) Scan(ctx context.Context, from shard.Label) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		if err := r.scan(ctx, from, func(it read.Item) bool { return yield(Record{record.Label(it.Key), it.Value}, nil) }); err != nil {
			yield(Record{}, err)
		}
	}
}

func (r *Records) scan(ctx context.Context, from shard.Label, visit func(read.Item) bool) (err error) {
	defer r.observe("scan", r.now(), &err)
	ids := backend.Range{Start: idKey(from), End: idKey(r.Next())}
	_, err = r.core.Live.Stream(ctx, read.Query{Range: ids, MaxValue: MaxValueSize}, visit)
	return err
}
