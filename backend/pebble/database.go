package pebble

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

var limits = backend.Limits{Key: 32 << 10, Value: 33 << 20, Ops: 1 << 16, Bytes: 4 << 20}

type database struct {
	guard    closeguard.Guard
	db       *pebble.DB
	dir      string
	readOnly bool
	failure  failure
}

func (d *database) do(ctx context.Context, call func() error) error {
	err := d.guard.Do(ctx, call)
	if err != nil && pebble.IsCorruptionError(err) {
		return fmt.Errorf("%w: %w", backend.ErrCorrupt, err)
	}
	return err
}

func (d *database) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = d.do(ctx, func() error {
		v, closer, err := d.db.Get(key)
		if errors.Is(err, pebble.ErrNotFound) {
			return backend.ErrNotFound
		} else if err != nil {
			return err
		}
		value = append(make([]byte, 0, len(v)), v...)
		return closer.Close()
	})
	return value, err
}

func (d *database) iterate(ctx context.Context, options *pebble.IterOptions, call func(*pebble.Iterator)) error {
	return d.do(ctx, func() (err error) {
		it, err := d.db.NewIter(options)
		if err != nil {
			return err
		}
		defer func() { err = it.Close() }() // which returns any error that the iterator met
		call(it)
		return nil
	})
}

// GetMany uses one iterator, whose seeks are cheap when keys ascend.
func (d *database) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return d.iterate(ctx, nil, func(it *pebble.Iterator) {
		for i := 0; i < len(keys) && it.Error() == nil; i++ {
			if it.SeekGE(keys[i]) && bytes.Equal(it.Key(), keys[i]) {
				if value, err := it.ValueAndErr(); err == nil {
					visit(i, value)
				}
			}
		}
	})
}

func (d *database) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	if r.End != nil && bytes.Compare(r.Start, r.End) >= 0 {
		return d.do(ctx, func() error { return nil })
	}
	return d.iterate(ctx, &pebble.IterOptions{LowerBound: r.Start, UpperBound: r.End}, func(it *pebble.Iterator) {
		first, next := it.First, it.Next
		if r.Reverse {
			first, next = it.Last, it.Prev
		}
		for more := first(); more; {
			value, err := it.ValueAndErr()
			more = err == nil && visit(it.Key(), value) && next()
		}
	})
}

func (d *database) Apply(ctx context.Context, ops []backend.Op) error {
	return d.ApplyRanges(ctx, nil, ops)
}

func (d *database) ApplyRanges(ctx context.Context, ranges []backend.Range, ops []backend.Op) error {
	return d.do(ctx, func() error {
		if d.readOnly {
			return backend.ErrReadOnly
		}
		err := cmp.Or(d.failure.err(), limits.Check(ops))
		if err != nil {
			return err
		}
		batch := d.db.NewBatch()
		for _, r := range ranges {
			err = cmp.Or(err, batch.DeleteRange(r.Start, r.End, nil))
		}
		for _, op := range ops {
			if op.Value == nil {
				err = cmp.Or(err, batch.Delete(op.Key, nil))
			} else {
				err = cmp.Or(err, batch.Set(op.Key, op.Value, nil))
			}
		}
		if err = cmp.Or(err, disk.NeedToApply(d.dir, reserve, ops)); err == nil {
			err = batch.Commit(pebble.Sync)
		}
		if failed := d.failure.err(); failed != nil {
			return failed // and the batch may still be in use
		}
		return cmp.Or(disk.Classify(err), batch.Close())
	})
}

func (d *database) Limits() backend.Limits { return limits }

// Close flushes, so that no log is left to replay, unless that could wait forever for space.
func (d *database) Close() error {
	return d.guard.Close(func() (err error) {
		if !d.readOnly && d.failure.err() == nil && disk.NeedToApply(d.dir, reserve, nil) == nil {
			err = d.db.Flush()
		}
		return errors.Join(err, d.db.Close())
	})
}
