package bolt

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

var limits = backend.Limits{Key: bbolt.MaxKeySize, Value: 33 << 20, Ops: 1 << 16, Bytes: 16 << 20}

// What this engine offers beyond a plain backend.
var _ interface {
	backend.MultiGetter
	backend.RangeDeleter
	backend.CursorLender
	backend.Warmer
	backend.RoomReporter
	backend.Fitter
	backend.FileChecker
} = (*file)(nil)

type file struct {
	guard  closeguard.Guard
	db     *bbolt.DB
	watch  *watch
	ahead  readAhead
	pages  pageWriter
	intact func(key, value []byte) bool
	// temporary is the path of a salvage's copy, which Close removes.
	temporary string
	largest   largestLeaves

	// Beginning a transaction costs about as much as a lookup, so readers keep
	// theirs between commits. None is kept while writing is set: it would go
	// stale, and a commit that grows the map would wait for it forever.
	readers []reader
	writing atomic.Bool
}

type reader struct {
	mu     sync.Mutex
	cursor *bbolt.Cursor
	_      [48]byte // a cache line each
}

// read runs call with a cursor on the latest commit.
func (f *file) read(ctx context.Context, call func(*bbolt.Cursor) error) error {
	return f.guard.Do(ctx, func() error {
		for i := range f.readers {
			r := &f.readers[i]
			if !r.mu.TryLock() {
				continue
			}
			if f.writing.Load() {
				r.mu.Unlock()
				break
			}
			return r.read(f, call)
		}
		tx, err := f.begin(false)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails only if already closed
		return call(tx.Bucket(rootName).Cursor())
	})
}

// begin starts a transaction. bbolt reads the meta pages with its locks held, and a
// fault there would leave them held for good, so begin reads them first. A commit
// that is under way has just done so.
func (f *file) begin(writable bool) (*bbolt.Tx, error) {
	if !f.writing.Load() {
		if _, err := newestMeta(f.watch.handle); err != nil {
			return nil, err
		}
	}
	tx, err := f.db.Begin(writable)
	if errors.Is(err, bolterrors.ErrInvalidMapping) {
		err = fmt.Errorf("there was no memory to map the file as it grew; raise the limit (ulimit -v) and reopen the store: %w", err)
	}
	return tx, err
}

// read is called with r.mu held, and releases it.
func (r *reader) read(f *file, call func(*bbolt.Cursor) error) error {
	defer r.mu.Unlock()
	if r.cursor == nil {
		tx, err := f.begin(false)
		if err != nil {
			return err
		}
		defer func() {
			if r.cursor == nil { // the root page is damaged
				_ = tx.Rollback()
			}
		}()
		r.cursor = tx.Bucket(rootName).Cursor()
	}
	return call(r.cursor)
}

func (f *file) releaseReaders() {
	for i := range f.readers {
		r := &f.readers[i]
		r.mu.Lock()
		if r.cursor != nil {
			_ = r.cursor.Bucket().Tx().Rollback() // fails only if already closed
			r.cursor = nil
		}
		r.mu.Unlock()
	}
}

func (f *file) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = f.read(ctx, func(c *bbolt.Cursor) error {
		k, v := c.Seek(key)
		if bytes.Equal(k, key) {
			if err := plausible(k, v); err != nil {
				return err
			}
			value = append(make([]byte, 0, len(v)), v...)
			return nil
		}
		var damaged error
		err := f.scan(c, backend.Range{Start: key, End: key}, func(k, _ []byte) bool {
			damaged = fmt.Errorf("%w: the record %q, next to where this key belongs, fails its checksum", backend.ErrCorrupt, k)
			return false
		})
		if err != nil {
			return err
		}
		if damaged != nil {
			return damaged
		}
		return backend.ErrNotFound
	})
	return value, err
}

func (f *file) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return f.read(ctx, func(c *bbolt.Cursor) error {
		// Stepping to the next key is far cheaper than a seek, so it is tried while it pays.
		credit := 4
		for i, key := range keys {
			yield(i)
			var k, v []byte
			if i > 0 && credit > 0 {
				k, v = c.Next()
			}
			if bytes.Equal(k, key) {
				credit++
			} else {
				k, v = c.Seek(key)
				credit--
			}
			if bytes.Equal(k, key) {
				if err := plausible(k, v); err != nil {
					return err
				}
				visit(i, v)
			}
		}
		return nil
	})
}

func (f *file) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return f.read(ctx, func(c *bbolt.Cursor) error { return f.scan(c, r, visit) })
}

func (f *file) Apply(ctx context.Context, ops []backend.Op) error {
	return f.ApplyRanges(ctx, nil, ops)
}

func (f *file) ApplyRanges(ctx context.Context, ranges []backend.Range, ops []backend.Op) error {
	return f.guard.Do(ctx, func() error {
		if f.db.IsReadOnly() {
			return backend.ErrReadOnly
		}
		if err := cmp.Or(limits.Check(ops), f.watch.check()); err != nil {
			return err
		}
		f.writing.Store(true)
		defer f.writing.Store(false)
		f.releaseReaders()
		tx, err := f.begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // does nothing after Commit
		// Growing the file costs a sync, but the default pads even a tiny one by 16 MiB.
		f.db.AllocSize = int(min(max(tx.Size()/16, 256<<10), 16<<20))
		if err := write(tx.Bucket(rootName), ranges, ops); err != nil {
			return err
		}
		if err := f.pages.commit(tx); err != nil {
			return disk.Unflatten(err)
		}
		f.noteLargest(ops)
		return f.watch.check()
	})
}

// CheckFiles returns an error that wraps [backend.ErrCorrupt] if the file was
// deleted, replaced or cut short since it was opened.
func (f *file) CheckFiles(ctx context.Context) error { return f.guard.Do(ctx, f.watch.check) }

func write(root *bbolt.Bucket, ranges []backend.Range, ops []backend.Op) (err error) {
	root.FillPercent = fillFor(root, ops)
	var keys [][]byte
	for _, r := range ranges {
		if keys, err = deleteRange(root.Cursor(), r, keys[:0]); err != nil {
			return err
		}
	}
	for i, op := range ops {
		yield(i)
		if op.Value == nil {
			err = root.Delete(op.Key)
		} else {
			err = root.Put(op.Key, op.Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// deleteRange lists the keys first, in the room that it is given, since a cursor
// that has deleted may skip some. Backwards, it seldom has to seek.
func deleteRange(c *bbolt.Cursor, r backend.Range, keys [][]byte) ([][]byte, error) {
	for k, _ := c.Seek(r.Start); k != nil && r.Contains(k); k, _ = c.Next() {
		keys = append(keys, k)
	}
	var at []byte
	for i, key := range slices.Backward(keys) {
		if !bytes.Equal(at, key) {
			if at, _ = c.Seek(key); !bytes.Equal(at, key) {
				return nil, errDisorder
			}
		}
		if err := c.Delete(); err != nil {
			return nil, err
		}
		if i > 0 {
			at, _ = c.Prev()
		}
	}
	return keys, nil
}

func (f *file) Limits() backend.Limits { return limits }

func (f *file) Close() error {
	return f.guard.Close(func() error {
		f.releaseReaders()
		return errors.Join(f.db.Close(), os.RemoveAll(f.temporary))
	})
}

// yield lets others run now and then, during a loop over a commit's keys. With every processor
// in such a loop, a writer whose sync has ended would wait out the scheduler's 10 ms.
func yield(i int) {
	if i%64 == 63 {
		runtime.Gosched()
	}
}
