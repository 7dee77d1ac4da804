package pebble

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

var limits = backend.Limits{Key: 32 << 10, Value: 33 << 20, Ops: 1 << 16, Bytes: 4 << 20}

// maxSublevels is how deep level 0 may get before commits wait for compactions.
const maxSublevels = 16

// What this engine offers beyond a plain backend.
var _ interface {
	backend.MultiGetter
	backend.RangeDeleter
	backend.RoomReporter
	backend.Reclaimer
	backend.FileChecker
} = (*database)(nil)

type database struct {
	guard        closeguard.Guard
	db           *pebble.DB
	files        *fileSystem
	sequencer    sequencer
	tableOptions sstable.WriterOptions
	reclaimer    *reclaimer
	memTableSize uint64
	readOnly     bool
	temporary    string // a folder to remove at Close
}

func (d *database) do(ctx context.Context, call func() error) error {
	return explain(d.guard.Do(ctx, call))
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

// GetMany uses one iterator, whose seeks are cheap when keys ascend. A step is cheaper still,
// so it is tried while it pays.
func (d *database) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return d.iterate(ctx, nil, func(it *pebble.Iterator) {
		for i, credit := 0, 4; i < len(keys) && it.Error() == nil; i++ {
			if credit > 0 && it.Valid() && it.Next() && bytes.Equal(it.Key(), keys[i]) {
				credit++
			} else if credit--; it.Error() == nil { // a seek would clear the error
				it.SeekGE(keys[i])
			}
			if it.Valid() && bytes.Equal(it.Key(), keys[i]) {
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
		if err := cmp.Or(limits.Check(ops), d.checkWritable()); err != nil {
			return err
		}
		if err := disk.NeedToApply(d.files.folder.Dir(), reserve, ops); err != nil {
			d.reclaimer.add(0) // what was not worth reclaiming may be so now
			return err
		}
		if err := d.awaitRoom(ctx); err != nil {
			return err
		}
		freed := d.reclaimer.estimate(ranges, ops)
		if err := d.commit(ctx, ranges, ops); err != nil {
			return err
		}
		d.reclaimer.add(freed)
		return nil
	})
}

func (d *database) commit(ctx context.Context, ranges []backend.Range, ops []backend.Op) error {
	if len(ranges) == 0 {
		if tables := d.ingestible(ops); tables != nil && d.emptyLog(ctx) {
			return d.ingest(ctx, tables)
		}
	}
	return d.commitToLog(ranges, ops)
}

// batchSize is room for a whole commit. A batch that has to grow doubles, and Pebble keeps a large one until it is flushed.
func batchSize(ranges []backend.Range, ops []backend.Op) int {
	const perWrite = 1 + 2*binary.MaxVarintLen32
	size := batchrepr.HeaderLen
	for _, r := range ranges {
		size += perWrite + len(r.Start) + len(r.End)
	}
	for _, op := range ops {
		size += perWrite + len(op.Key) + len(op.Value)
	}
	return size
}

func (d *database) commitToLog(ranges []backend.Range, ops []backend.Op) (err error) {
	batch := d.db.NewBatchWithSize(batchSize(ranges, ops))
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
	if err != nil || batch.Empty() {
		return cmp.Or(err, batch.Close())
	}
	// Pebble numbers the batch in place, and may let go of it before Commit returns.
	encoded := batch.Repr()
	if err := batch.Commit(pebble.Sync); err != nil {
		return err
	}
	header, _ := batchrepr.ReadHeader(encoded)
	d.sequencer.next, d.sequencer.logged = uint64(header.SeqNum)+uint64(header.Count), true
	if err := d.acknowledge(); err != nil {
		return err // and the batch may still be in use
	}
	return batch.Close()
}

// acknowledge ends a commit that Pebble has taken, unless it has not reached the bucket's files.
func (d *database) acknowledge() error {
	err := d.checkWritable()
	if err == nil {
		d.sequencer.acknowledged.Raise(d.sequencer.next - 1)
	}
	return err
}

// checkWritable returns an error unless what Pebble writes reaches the bucket's files.
func (d *database) checkWritable() error {
	if err := d.files.inventory.Check(func(name string) bool { return !isTable(name) }); err != nil {
		return err
	}
	if err := d.files.health.failure(); err != nil {
		return fmt.Errorf("pebble has failed; close and reopen the store: %w", err)
	}
	return nil
}

// awaitRoom holds a commit back while flushes or compactions are behind, and fails if they do.
func (d *database) awaitRoom(ctx context.Context) error {
	var blocked error
	err := d.files.health.await(ctx, func() bool {
		m := d.db.Metrics()
		deep := m.Levels[0].Sublevels >= maxSublevels
		if deep { // Pebble does not try a damaged table again for minutes
			blocked = load(&d.files.health.damage)
		}
		return blocked != nil || !deep && m.MemTable.Size <= 2*d.memTableSize
	})
	if err = cmp.Or(err, blocked); err != nil {
		return fmt.Errorf("pebble cannot make room for a commit: %w", err)
	}
	return nil
}

// CheckFiles returns an error that wraps [backend.ErrCorrupt] if the folder or one of
// its files was deleted, replaced or cut short since it was opened.
func (d *database) CheckFiles(ctx context.Context) error {
	return d.do(ctx, func() error { return d.files.inventory.Check(isNeeded) })
}

func (d *database) Limits() backend.Limits { return limits }

func (d *database) Close() error {
	return d.guard.Close(func() error {
		d.reclaimer.stop()
		var err error
		// A flush leaves no log to replay. If the log was deleted, it saves the commits. Without it, the log keeps them.
		if !d.readOnly && !d.files.frozen() && disk.NeedToApply(d.files.folder.Dir(), reserve, nil) == nil {
			err = d.flush(context.Background())
		}
		err = errors.Join(err, explain(d.db.Close()), d.sequencer.acknowledged.Close(), d.files.folder.Unlock())
		openTables.leave()
		if d.temporary != "" {
			return errors.Join(err, os.RemoveAll(d.temporary))
		}
		return err
	})
}

// flush writes the memtables to tables, and fails if Pebble does.
func (d *database) flush(ctx context.Context) error {
	flushed, err := d.db.AsyncFlush()
	if err != nil {
		return err
	}
	return d.files.health.awaitFlush(ctx, flushed)
}
