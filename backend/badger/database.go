package badger

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/skl"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// prefix goes before every key, since Badger reserves those that start with "!badger!".
const prefix = 'k'

func stored(key []byte) []byte { return append(append(make([]byte, 0, len(key)+1), prefix), key...) }

type database struct {
	guard     closeguard.Guard
	db        *badger.DB
	dir       string
	options   badger.Options
	errors    errorLog
	temporary bool
	logged    int64 // bytes sent to the value log since it was last collected
}

func (d *database) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = d.GetMany(ctx, [][]byte{key}, func(_ int, v []byte) { value = append(make([]byte, 0, len(v)), v...) })
	if err == nil && value == nil {
		err = backend.ErrNotFound
	}
	return value, err
}

func (d *database) view(ctx context.Context, call func(*badger.Txn) error) error {
	return d.guard.Do(ctx, func() error { return d.db.View(call) })
}

func (d *database) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return d.view(ctx, func(txn *badger.Txn) error {
		for i, key := range keys {
			item, err := txn.Get(stored(key))
			if err == nil {
				err = item.Value(func(v []byte) error { visit(i, v); return nil })
			}
			if err != nil && !errors.Is(err, badger.ErrKeyNotFound) {
				return err
			}
		}
		return nil
	})
}

func (d *database) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return d.view(ctx, func(txn *badger.Txn) error {
		// With AllVersions the iterator stops on deleted keys too. Without, one
		// step would run through all that a move has deleted beyond the range.
		it := txn.NewIterator(badger.IteratorOptions{Reverse: r.Reverse, AllVersions: !r.Reverse})
		defer it.Close()
		from := stored(r.Start)
		if r.Reverse {
			if from = stored(r.End); r.End == nil {
				from = []byte{prefix + 1}
			}
		}
		var last []byte
		more := true
		for it.Seek(from); more && it.ValidForPrefix([]byte{prefix}); it.Next() {
			item := it.Item()
			key := item.Key()[1:]
			if r.Reverse && bytes.Equal(key, r.End) || bytes.Equal(key, last) { // or an older version
				continue
			}
			if !r.Contains(key) {
				break
			}
			if last = append(last[:0], key...); item.IsDeletedOrExpired() {
				continue
			}
			if err := item.Value(func(v []byte) error { more = visit(key, v); return nil }); err != nil {
				return err
			}
		}
		return nil
	})
}

// Apply uses a transaction, because Badger's WriteBatch is not atomic.
func (d *database) Apply(ctx context.Context, ops []backend.Op) error {
	return d.guard.Do(ctx, func() error {
		if d.options.ReadOnly {
			return backend.ErrReadOnly
		}
		if err := d.Limits().Check(ops); err != nil {
			return err
		}
		txn := d.db.NewTransaction(true)
		defer txn.Discard()
		for _, op := range ops {
			if len(op.Value) >= valueThreshold {
				d.logged += int64(len(op.Value))
			}
			var err error
			if op.Value == nil {
				err = txn.Delete(stored(op.Key))
			} else {
				err = txn.Set(stored(op.Key), op.Value)
			}
			if err != nil {
				return err
			}
		}
		if err := disk.NeedToApply(d.dir, reserve, ops); err != nil {
			return err
		}
		if err := errors.Join(txn.Commit(), d.errors.take()); err != nil {
			return disk.Classify(err)
		}
		// Badger does not sync the folder after it starts a log file.
		if err := disk.SyncDir(d.dir); err != nil {
			return err
		}
		return d.collect()
	})
}

// collect gives back the space of large values that were overwritten or deleted.
func (d *database) collect() error {
	if d.logged < d.options.ValueLogFileSize/2 {
		return nil
	}
	d.logged = 0
	if err := d.db.RunValueLogGC(0.5); err != nil && !errors.Is(err, badger.ErrNoRewrite) {
		return err
	}
	return nil
}

func (d *database) Limits() backend.Limits {
	// A transaction may fill 15% of a memtable, and each op costs up to 13 more bytes.
	room := int(d.options.MemTableSize * 15 / 100)
	ops := room/skl.MaxNodeSize - 2
	return backend.Limits{Key: 32 << 10, Value: maxValue, Ops: ops, Bytes: room - 16*ops}
}

func (d *database) Close() error {
	return d.guard.Close(func() error {
		if d.temporary {
			return errors.Join(d.db.Close(), os.RemoveAll(d.dir))
		}
		return d.db.Close()
	})
}

// errorLog keeps what Badger only logs, such as a failed sync of the value log,
// so that the next commit reports it.
type errorLog struct{ last atomic.Pointer[string] }

func (l *errorLog) take() error {
	if text := l.last.Swap(nil); text != nil {
		return fmt.Errorf("badger: %s", *text)
	}
	return nil
}

func (l *errorLog) Errorf(format string, args ...any) {
	l.last.Store(new(fmt.Sprintf(format, args...)))
}
func (*errorLog) Warningf(string, ...any) {}
func (*errorLog) Infof(string, ...any)    {}
func (*errorLog) Debugf(string, ...any)   {}
