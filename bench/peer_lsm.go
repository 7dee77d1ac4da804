package main

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"log"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/ringshard/ringshard/store"
)

// Neither LSM peer is made to wait for its flushes and compactions.

type plainBadger struct{ db *badger.DB }

func (b *bench) badger(_ context.Context, d *dataset) (subject, error) {
	path := b.newPath()
	db, err := badger.Open(badger.DefaultOptions(path).WithSyncWrites(true).WithLogger(nil).WithDetectConflicts(false).
		WithCompression(options.None).WithBlockCacheSize(0).WithMetricsEnabled(false)) // the values do not compress
	return subject{plainBadger{db}, "Badger", "", path, newLedger(d)}, err
}

func (p plainBadger) load(_ context.Context, entries iter.Seq2[store.Entry, error]) error {
	batch := p.db.NewWriteBatch()
	defer batch.Cancel()
	for e, err := range entries {
		if err := errors.Join(err, batch.Set(e.Key, e.Value)); err != nil {
			return err
		}
	}
	return batch.Flush()
}

func (p plainBadger) get(_ context.Context, key []byte) (value []byte, err error) {
	err = p.db.View(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if err == nil {
			value, err = item.ValueCopy(nil)
		}
		return err
	})
	return value, err
}

func (p plainBadger) put(_ context.Context, key, value []byte) error {
	return p.db.Update(func(txn *badger.Txn) error { return txn.Set(key, value) })
}

func (p plainBadger) each(_ context.Context, visit func(key, value []byte) error) error {
	return p.db.View(func(txn *badger.Txn) (err error) {
		it := txn.NewIterator(badger.IteratorOptions{})
		defer it.Close()
		for it.Rewind(); it.Valid() && err == nil; it.Next() {
			err = it.Item().Value(func(value []byte) error { return visit(it.Item().Key(), value) })
		}
		return err
	})
}

func (plainBadger) drain(context.Context) error { return nil }
func (p plainBadger) close() error              { return p.db.Close() }

type plainPebble struct{ db *pebble.DB }

type quiet struct{}

func (quiet) Infof(string, ...any)              {}
func (quiet) Errorf(format string, args ...any) { log.Printf(format, args...) }
func (quiet) Fatalf(format string, args ...any) { log.Fatalf(format, args...) }

func (b *bench) pebble(_ context.Context, d *dataset) (subject, error) {
	path := b.newPath()
	// The memory is that of a store's default budget.
	o := &pebble.Options{CacheSize: 256 << 20, MemTableSize: 64 << 20, FormatMajorVersion: pebble.FormatNewest, Logger: quiet{}}
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(path, o)
	return subject{plainPebble{db}, "Pebble", "", path, newLedger(d)}, err
}

func (p plainPebble) load(ctx context.Context, entries iter.Seq2[store.Entry, error]) error {
	return inBatches(ctx, entries, func(entries []store.Entry) (err error) {
		batch := p.db.NewBatch()
		for _, e := range entries {
			err = errors.Join(err, batch.Set(e.Key, e.Value, nil))
		}
		return errors.Join(err, batch.Commit(pebble.Sync), batch.Close())
	})
}

func (p plainPebble) get(_ context.Context, key []byte) ([]byte, error) {
	value, closer, err := p.db.Get(key)
	if err != nil {
		return nil, err
	}
	value = bytes.Clone(value)
	return value, closer.Close()
}

func (p plainPebble) put(_ context.Context, key, value []byte) error {
	return p.db.Set(key, value, pebble.Sync)
}

func (p plainPebble) each(ctx context.Context, visit func(key, value []byte) error) error {
	it, err := p.db.NewIterWithContext(ctx, nil)
	if err != nil {
		return err
	}
	for it.First(); it.Valid() && err == nil; it.Next() {
		err = visit(it.Key(), it.Value())
	}
	return errors.Join(err, it.Close())
}

func (plainPebble) drain(context.Context) error { return nil }
func (p plainPebble) close() error              { return p.db.Close() }

// settle waits until Pebble has had no flush or compaction to do for a second.
func (p plainPebble) settle(ctx context.Context) {
	for idle := 0; idle < 10 && ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		if m := p.db.Metrics(); m.Compact.NumInProgress+m.Flush.NumInProgress > 0 {
			idle = 0
		} else {
			idle++
		}
	}
}
