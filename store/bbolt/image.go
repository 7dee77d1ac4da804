package bbolt

// This file reads a bbolt file where it is, for a database that is opened with ReadOnly.
//
// The file's lock keeps writers out, so one transaction of real bbolt serves all of ours. Its pages
// are checked at Open. Whatever touches its memory map after that does so in Tx.inImage, and copies
// what it returns, so a file that is cut short or a disk that fails gives an error and not a fault.

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/format/boltfile"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// An image is a bbolt file that stands in for a database's store.
type image struct {
	*original
	options store.Options // the caller's

	mu        sync.Mutex
	closed    bool
	folder    string       // that of converted
	converted *store.Store // nil until it is asked for
}

// verify returns an error unless the file is safe to read, and its keys are in order.
func (m *image) verify() error {
	return m.read(func(root *bolt.Bucket) error {
		if err := boltfile.CheckAll(root); err != nil {
			return err
		}
		return checkOrder(root)
	})
}

func checkOrder(b *bolt.Bucket) error {
	var last []byte
	return b.ForEach(func(key, value []byte) error {
		if bytes.Compare(key, last) <= 0 {
			return fmt.Errorf("%w: the key %.100q is out of order", store.ErrCorrupt, key)
		}
		if last = key; value != nil {
			return nil
		}
		nested := b.Bucket(key)
		if nested == nil {
			return fmt.Errorf("%w: the nested bucket %.100q cannot be found", store.ErrCorrupt, key)
		}
		return checkOrder(nested)
	})
}

// store returns a copy of the file as a store, which it makes in the temporary folder at the first call.
func (m *image) store() (_ *store.Store, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.converted != nil {
		return m.converted, nil
	} else if m.closed {
		return nil, &ReadError{ErrDatabaseNotOpen}
	}
	options := store.Options{Ordered: true, Buckets: 1, Relaxed: true, Memory: m.options.Memory, Logger: m.options.Logger}
	folder, err := os.MkdirTemp("", "ringshard-bbolt-")
	if err == nil {
		err = standin.Fill(folder, options, m.original)
	}
	if options.ReadOnly = true; err == nil {
		m.converted, err = store.Open(background, folder, &options)
	}
	if err != nil {
		err = fmt.Errorf("convert %s into the temporary folder, for DB.Store: %w", m.db.Path(), err)
		return nil, &ReadError{errors.Join(err, os.RemoveAll(folder))}
	}
	m.folder = folder
	return m.converted, nil
}

func (m *image) close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	if m.Release(); m.converted == nil {
		return nil
	}
	return errors.Join(m.converted.Close(), os.RemoveAll(m.folder))
}

func (db *DB) beginInImage(managed bool) *Tx {
	tx := &Tx{db: db, managed: managed}
	tx.root = Bucket{FillPercent: DefaultFillPercent, tx: tx, image: db.image.root}
	db.stats.beginRead()
	return tx
}

// inImage runs a read of the file, which must not call the program's code.
func (tx *Tx) inImage(read func()) error {
	if err := tx.readable(); err != nil {
		return err
	}
	return tx.spoil(closeguard.Faults(func() error { read(); return nil }))
}

// fromImage is inImage for a read with one result.
func fromImage[T any](tx *Tx, read func() T) (result T, err error) {
	err = tx.inImage(func() { result = read() })
	return result, err
}

// openInImage returns a nested bucket, or nil if there is none of that name.
func (b *Bucket) openInImage(name []byte) (*Bucket, error) {
	nested, err := fromImage(b.tx, func() *bolt.Bucket { return b.image.Bucket(name) })
	if nested == nil {
		return nil, err
	}
	return &Bucket{FillPercent: DefaultFillPercent, tx: b.tx, image: nested}, nil
}

// imageChild stands for the ID of any nested bucket, which only has a name.
const imageChild = ^bucketID(0)

// moveInImage moves a cursor, and returns a copy of what it finds.
func (c *Cursor) moveInImage(move func(*bolt.Cursor) (key, value []byte)) (key []byte, e entry, err error) {
	err = c.bucket.tx.inImage(func() {
		k, v := move(c.image)
		if k == nil {
			return
		}
		both := append(append(make([]byte, 0, len(k)+len(v)), k...), v...)
		if key = slices.Clip(both[:len(k)]); v == nil {
			e.child = imageChild
		} else {
			e.value = both[len(k):]
		}
	})
	return key, e, err
}
