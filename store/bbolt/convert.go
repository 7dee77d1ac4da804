package bbolt

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/format/boltfile"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// An original is a real bbolt file, open for reading. Its lock keeps writers out, so one transaction serves for all reads.
type original struct {
	db       *bolt.DB
	tx       *bolt.Tx
	root     *bolt.Bucket
	pageSize int
	size     int64 // of its records, once it has been checked
}

// openOriginal returns bbolt's own error for a file that bbolt refuses.
func openOriginal(path string, timeout time.Duration) (*original, error) {
	options, f := &bolt.Options{ReadOnly: true, Timeout: timeout}, new(original)
	return f, closeguard.Faults(func() (err error) {
		if f.db, err = bolt.Open(path, 0, options); err != nil {
			return err
		}
		if f.tx, err = f.db.Begin(false); err != nil {
			return errors.Join(err, f.db.Close())
		}
		f.root, f.pageSize = f.tx.Cursor().Bucket(), f.db.Info().PageSize
		return nil
	})
}

// Release closes the file. It may be called twice.
func (f *original) Release() {
	_ = f.tx.Rollback() // fails only the second time
	_ = f.db.Close()
}

// Size returns the bytes of the records that Fill stores.
func (f *original) Size() int64 { return f.size }

// read runs fn on the root bucket. bbolt panics or faults on a bad page, which becomes an error.
func (f *original) read(fn func(root *bolt.Bucket) error) error {
	return closeguard.Faults(func() error { return fn(f.root) })
}

// check is a dry run, so that a file that cannot be converted costs no room. It comes before any other read.
func (f *original) check() error {
	if err := f.read(boltfile.CheckAll); err != nil {
		return err
	}
	return f.records(func(key, value []byte) bool {
		f.size += int64(len(key) + len(value))
		return true
	})
}

// Fill puts all of the file into an empty store, and compares the two.
func (f *original) Fill(s *store.Store) error {
	if err := load(s, f); err != nil {
		return err
	}
	// The comparison is to read what is in the shards, not what is still in memory.
	if err := s.Checkpoint(background); err != nil {
		return err
	}
	return f.compare(newDB(f.db.Path(), Options{}, s, nil))
}

// An emptyFile is the content of a new database.
type emptyFile struct{ file *standin.File }

func (emptyFile) Fill(s *store.Store) error { return load(s, nil) }

func (emptyFile) Size() int64 { return 0 }

func (e emptyFile) Release() { _ = e.file.Close() }

// load stores the records of an original, or of an empty database if that is nil.
func load(s *store.Store, from *original) error {
	var unread error
	_, err := s.Load(background, func(yield func(store.Entry, error) bool) {
		unread = from.records(func(key, value []byte) bool { return yield(store.Entry{Key: key, Value: value}, nil) })
	})
	return cmp.Or(err, unread)
}

// A conversion turns buckets into records.
type conversion struct {
	emit       func(key, value []byte) bool
	lastBucket bucketID
	parents    parentCount
	key, value []byte
	path       [][]byte // the names of the buckets above the one in hand
}

var errStopped = errors.New("the conversion was stopped")

// records gives emit each record of the new store, until it returns false. It reuses their bytes.
func (f *original) records(emit func(key, value []byte) bool) (err error) {
	c, totals := &conversion{emit: emit, lastBucket: rootID}, firstCounters
	if f == nil {
		err = c.put(rootID, nil, head{})
	} else {
		err = f.read(func(root *bolt.Bucket) error {
			totals.lastTx = max(uint64(root.Tx().ID()), 1)
			return c.convert(root, rootID)
		})
	}
	if totals.lastBucket = c.lastBucket; err == nil {
		err = c.put(systemID, countersKey, totals)
	}
	if err == nil {
		err = c.put(systemID, parentsKey, c.parents)
	}
	if err == nil && !emit(systemID.appendKey(nil, formatKey), formatValue) {
		return errStopped
	}
	return err
}

func (c *conversion) put(id bucketID, key []byte, value payload) error {
	c.key, c.value = id.appendKey(c.key[:0], key), value.appendTo(c.value[:0])
	if !c.emit(c.key, c.value) {
		return errStopped
	}
	return nil
}

func (c *conversion) convert(from *bolt.Bucket, id bucketID) error {
	// bbolt has no checksums, but a page that is out of place shows in the order.
	h, last := head{sequence: from.Sequence(), flat: true}, []byte(nil)
	err := from.ForEach(func(key, value []byte) error {
		switch {
		case len(key) > MaxKeySize:
			return fmt.Errorf("%w: the bucket %.40q has a key of %d bytes, and the limit here is %d", ErrKeyTooLarge, c.path, len(key), MaxKeySize)
		case len(value) > MaxValueSize:
			return fmt.Errorf("%w: in the bucket %.40q, the key %.100q has a value of %d bytes, and the limit here is %d", ErrValueTooLarge, c.path, key, len(value), MaxValueSize)
		case bytes.Compare(key, last) <= 0:
			return fmt.Errorf("%w: in the bucket %.40q, the key %.100q is out of order", store.ErrCorrupt, c.path, key)
		}
		if last = key; value != nil {
			return c.put(id, key, entry{value: value})
		}
		nested := from.Bucket(key)
		if nested == nil {
			return fmt.Errorf("%w: in the bucket %.40q, the nested bucket %.100q cannot be found", store.ErrCorrupt, c.path, key)
		}
		c.lastBucket++
		h.flat, c.path = false, append(c.path, key)
		defer func() { c.path = c.path[:len(c.path)-1] }()
		if err := c.put(id, key, entry{child: c.lastBucket}); err != nil {
			return err
		}
		return c.convert(nested, c.lastBucket)
	})
	if err != nil {
		return err
	}
	if !h.flat && id != rootID {
		c.parents++
	}
	return c.put(id, nil, h)
}

// compare reads the file and the database side by side, as a program would.
func (f *original) compare(db *DB) error {
	return f.read(func(root *bolt.Bucket) error {
		return db.View(func(tx *Tx) error { return compareBuckets(root, &tx.root) })
	})
}

func compareBuckets(want *bolt.Bucket, got *Bucket) error {
	if got.Sequence() != want.Sequence() {
		return fmt.Errorf("%w: the converted data has the sequence %d for %d", store.ErrCorrupt, got.Sequence(), want.Sequence())
	}
	theirs, ours := want.Cursor(), got.Cursor()
	wantKey, wantValue := theirs.First()
	for key, value := ours.First(); key != nil || wantKey != nil; key, value = ours.Next() {
		if !bytes.Equal(key, wantKey) || !bytes.Equal(value, wantValue) || (value == nil) != (wantValue == nil) {
			return fmt.Errorf("%w: the converted data differs at the key %.100q", store.ErrCorrupt, wantKey)
		}
		if value == nil {
			if err := compareBuckets(want.Bucket(key), got.Bucket(key)); err != nil {
				return err
			}
		}
		wantKey, wantValue = theirs.Next()
	}
	return nil
}
