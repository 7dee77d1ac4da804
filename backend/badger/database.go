package badger

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/skl"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// prefix goes before every key, since Badger reserves those that start with "!badger!".
const prefix = 'k'

func stored(key []byte) []byte { return append(append(make([]byte, 0, len(key)+1), prefix), key...) }

// What this engine offers beyond a plain backend.
var _ interface {
	backend.MultiGetter
	backend.RoomReporter
	backend.Reclaimer
	backend.FileChecker
} = (*database)(nil)

type database struct {
	guard       closeguard.Guard
	db          *badger.DB
	folder      *embedded.Folder
	watch       *watch
	writer      *writer // nil if read-only
	limits      backend.Limits
	checksummed bool   // the caller checks its records
	shadow      string // a folder to remove at Close

	// valueLogLocked is set by a fault in a read of a value log, which leaves that log locked.
	valueLogLocked atomic.Bool
}

func (d *database) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = d.GetMany(ctx, [][]byte{key}, func(_ int, v []byte) { value = append(make([]byte, 0, len(v)), v...) })
	if err == nil && value == nil {
		err = backend.ErrNotFound
	}
	return value, err
}

func (d *database) view(ctx context.Context, call func(*badger.Txn) error) error {
	err := d.guard.Do(ctx, func() error { return d.db.View(call) })
	if err != nil && d.writer != nil && errors.Is(err, backend.ErrCorrupt) {
		return cmp.Or(d.writer.failure(), err) // without a memtable, which it could not make, Badger panics
	}
	return err
}

var errValueLost = fmt.Errorf("%w: the value fails its checksum, or its log is missing or cut short", backend.ErrCorrupt)

// readValue gives an error where Badger gives an empty value for one that it cannot read.
func (d *database) readValue(item *badger.Item, use func([]byte)) error {
	read := false
	defer func() {
		if !read {
			d.valueLogLocked.Store(true)
		}
	}()
	return item.Value(func(v []byte) error {
		read = true
		if len(v) == 0 && item.ValueSize() > 0 {
			return errValueLost
		}
		use(v)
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
			err := d.readValue(item, func(v []byte) { more = visit(key, v) })
			if errors.Is(err, errValueLost) && d.checksummed { // the caller sees the damage, and can go on
				more = visit(key, []byte{})
			} else if err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *database) Apply(ctx context.Context, ops []backend.Op) error {
	return d.guard.Do(ctx, func() error {
		if d.writer == nil {
			return backend.ErrReadOnly
		}
		if err := d.limits.Check(ops); err != nil {
			return err
		}
		return disk.Unflatten(d.writer.apply(ctx, ops))
	})
}

// CheckFiles returns an error that wraps [backend.ErrCorrupt] if the folder or one of
// its files was deleted, replaced or cut short since it was opened.
func (d *database) CheckFiles(ctx context.Context) error {
	return d.guard.Do(ctx, func() error {
		if d.writer != nil {
			if err := d.writer.takeTurn(ctx); err != nil {
				return err
			}
			defer d.writer.endTurn()
		}
		return d.watch.check(true)
	})
}

func (d *database) Limits() backend.Limits { return d.limits }

func limitsFor(memTableSize int64) backend.Limits {
	// A transaction may fill 15% of a memtable, and each op costs up to 13 more bytes.
	room := int(memTableSize * 15 / 100)
	ops := room/skl.MaxNodeSize - 3
	return backend.Limits{Key: 32 << 10, Value: maxValue, Ops: ops, Bytes: room - 16*ops}
}

func (d *database) Close() error {
	return d.guard.Close(func() error {
		if !d.valueLogLocked.Load() {
			return d.release()
		}
		released := make(chan error, 1)
		go func() { released <- closeguard.Faults(d.release) }()
		select {
		case err := <-released:
			return err
		case <-time.After(time.Second):
			return fmt.Errorf("%w: Badger cannot close a value log that it failed to read; the bucket stays locked until the process ends", backend.ErrCorrupt)
		}
	})
}

func (d *database) release() error {
	if d.writer != nil {
		return d.writer.close()
	}
	return errors.Join(d.db.Close(), os.RemoveAll(d.shadow), d.folder.Unlock())
}
