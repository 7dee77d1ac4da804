package main

import (
	"encoding/binary"
	"fmt"

	"github.com/ringshard/ringshard/store"
)

// These are the parts of bbolt's API that the program uses. Both packages have them.
type (
	cursorAPI interface {
		First() (key, value []byte)
		Next() (key, value []byte)
	}
	bucketAPI[C any] interface {
		Get(key []byte) []byte
		Put(key, value []byte) error
		ForEach(func(key, value []byte) error) error
		Cursor() C
	}
	txAPI[B any] interface {
		Bucket(name []byte) B
		CreateBucketIfNotExists(name []byte) (B, error)
	}
	dbAPI[T any] interface {
		View(func(T) error) error
		Update(func(T) error) error
	}
)

// A boltProgram is an ordinary user of bbolt, over either package.
type boltProgram[T txAPI[B], B bucketAPI[C], C cursorAPI] struct{ db dbAPI[T] }

var programBucket = []byte("data")

func (p boltProgram[T, B, C]) putAll(entries []store.Entry) error {
	return p.db.Update(func(tx T) error {
		b, err := tx.CreateBucketIfNotExists(programBucket)
		for i := 0; i < len(entries) && err == nil; i++ {
			err = b.Put(entries[i].Key, entries[i].Value)
		}
		return err
	})
}

func (p boltProgram[T, B, C]) put(key, value []byte) error {
	return p.db.Update(func(tx T) error { return tx.Bucket(programBucket).Put(key, value) })
}

// get checks, inside the transaction and without a copy, that a key has a value of its own.
func (p boltProgram[T, B, C]) get(key []byte, i int) error {
	return p.db.View(func(tx T) error {
		if value := tx.Bucket(programBucket).Get(key); len(value) < stampSize || int(binary.BigEndian.Uint32(value)) != i {
			return fmt.Errorf("%q has a wrong value", key)
		}
		return nil
	})
}

// walk looks at the start of each value, and returns how many there are and the sum of their numbers.
func (p boltProgram[T, B, C]) walk() (count int, sum int64, err error) {
	err = p.db.View(func(tx T) error {
		c := tx.Bucket(programBucket).Cursor()
		for key, value := c.First(); key != nil; key, value = c.Next() {
			count, sum = count+1, sum+int64(binary.BigEndian.Uint32(value))
		}
		return nil
	})
	return count, sum, err
}

func (p boltProgram[T, B, C]) each(visit func(key, value []byte) error) error {
	return p.db.View(func(tx T) error { return tx.Bucket(programBucket).ForEach(visit) })
}
