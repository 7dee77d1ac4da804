package main

import (
	"bytes"
	"errors"
	"fmt"

	"go.etcd.io/bbolt"
)

// These add to the parts of bbolt's API in program.go.
type (
	seekerAPI interface {
		cursorAPI
		Last() (key, value []byte)
		Seek(key []byte) ([]byte, []byte)
	}
	parentAPI[B, C any] interface {
		bucketAPI[C]
		Bucket(name []byte) B
		CreateBucket(name []byte) (B, error)
		Delete(key []byte) error
		Stats() bbolt.BucketStats
	}
	sizerAPI[B any] interface {
		txAPI[B]
		Size() int64
	}
	fileAPI[T any] interface {
		dbAPI[T]
		Sync() error
		Close() error
	}
)

const (
	habitValueSize = 100
	keysPerNested  = 5
)

var nestedBucket = []byte("nested")

// habits are what real programs do with bbolt besides Get and Put. Each checks what it reads, and copies it.
type habits[T sizerAPI[B], B parentAPI[B, C], C seekerAPI] struct {
	db   fileAPI[T]
	data *dataset // whose keys ascend with their numbers
	// The key that was last asked for, and the copies of what was read.
	wanted, key, value []byte
}

// nested returns the number of small buckets.
func (h *habits[T, B, C]) nested() int { return h.data.n / 100 }

// keep copies a record, which must be that of key i.
func (h *habits[T, B, C]) keep(i int, key, value []byte) error {
	h.key, h.value = bytes.Clone(key), bytes.Clone(value)
	if len(value) != habitValueSize || numberOf(value) != i {
		return fmt.Errorf("got %q in place of key %d", key, i)
	}
	return nil
}

func (h *habits[T, B, C]) keyOf(i int) []byte {
	h.wanted = h.data.key(h.wanted[:0], i)
	return h.wanted
}

// putRun writes the keys from one number up to another, in transactions of 10,000.
func (h *habits[T, B, C]) putRun(from, to int) (err error) {
	for ; from < to && err == nil; from += 10_000 {
		err = h.db.Update(func(tx T) error {
			b, err := tx.CreateBucketIfNotExists(programBucket)
			for i := from; i < min(from+10_000, to) && err == nil; i++ {
				err = b.Put(h.data.key(nil, i), h.data.value(nil, i, 0))
			}
			return err
		})
	}
	return err
}

func (h *habits[T, B, C]) putNested() error {
	return h.db.Update(func(tx T) error {
		parent, err := tx.CreateBucketIfNotExists(nestedBucket)
		for n := 0; n < h.nested() && err == nil; n++ {
			var b B
			b, err = parent.CreateBucket(h.data.key(nil, n))
			for i := n * keysPerNested; i < (n+1)*keysPerNested && err == nil; i++ {
				err = b.Put(h.data.key(nil, i), h.data.value(nil, i, 0))
			}
		}
		return err
	})
}

func (h *habits[T, B, C]) deleteRun(to int) error {
	return h.db.Update(func(tx T) (err error) {
		b := tx.Bucket(programBucket)
		for i := 0; i < to && err == nil; i++ {
			err = b.Delete(h.keyOf(i))
		}
		return err
	})
}

func (h *habits[T, B, C]) get(i int) error {
	return h.db.View(func(tx T) error { return h.keep(i, nil, tx.Bucket(programBucket).Get(h.keyOf(i))) })
}

func (h *habits[T, B, C]) seek(i int) error {
	return h.db.View(func(tx T) error {
		key, value := tx.Bucket(programBucket).Cursor().Seek(h.keyOf(i))
		return h.keep(i, key, value)
	})
}

// first expects key i to be the first.
func (h *habits[T, B, C]) first(i int) error {
	return h.db.View(func(tx T) error {
		key, value := tx.Bucket(programBucket).Cursor().First()
		return h.keep(i, key, value)
	})
}

func (h *habits[T, B, C]) last(int) error {
	return h.db.View(func(tx T) error {
		key, value := tx.Bucket(programBucket).Cursor().Last()
		return h.keep(h.data.n-1, key, value)
	})
}

// readRun reads a bucket that must hold the keys from one number up to another.
func (h *habits[T, B, C]) readRun(b B, from, to int) error {
	c := b.Cursor()
	for key, value := c.First(); key != nil; key, value = c.Next() {
		if err := h.keep(from, key, value); err != nil {
			return err
		}
		from++
	}
	if from != to {
		return fmt.Errorf("a cursor ended at key %d of %d", from, to)
	}
	return nil
}

func (h *habits[T, B, C]) walk(int) error {
	return h.db.View(func(tx T) error { return h.readRun(tx.Bucket(programBucket), 0, h.data.n) })
}

func (h *habits[T, B, C]) walkNested(int) error {
	return h.db.View(func(tx T) error {
		parent, n := tx.Bucket(nestedBucket), 0
		err := parent.ForEach(func(name, _ []byte) error {
			n++
			return h.readRun(parent.Bucket(name), (n-1)*keysPerNested, n*keysPerNested)
		})
		if err == nil && n != h.nested() {
			return fmt.Errorf("a walk met %d buckets of %d", n, h.nested())
		}
		return err
	})
}

func (h *habits[T, B, C]) count(int) error {
	return h.db.View(func(tx T) error {
		if n := tx.Bucket(programBucket).Stats().KeyN; n != h.data.n {
			return fmt.Errorf("KeyN is %d of %d", n, h.data.n)
		}
		return nil
	})
}

func (h *habits[T, B, C]) put(i int) error { return h.putRun(i, i+1) }

func (h *habits[T, B, C]) putAndSize(i int) error {
	return errors.Join(h.put(i), h.db.View(func(tx T) error {
		if size := tx.Size(); size < int64(h.data.n)*habitValueSize {
			return fmt.Errorf("a size of %d is less than that of the values", size)
		}
		return nil
	}))
}

func (h *habits[T, B, C]) sync() error  { return h.db.Sync() }
func (h *habits[T, B, C]) close() error { return h.db.Close() }
