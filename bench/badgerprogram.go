package main

import (
	"encoding/binary"
	"fmt"

	"github.com/ringshard/ringshard/store"
)

// These are the parts of Badger's API that the program uses. Both packages have them.
type (
	badgerItem interface {
		Key() []byte
		Value(func([]byte) error) error
	}
	badgerIterator[I any] interface {
		Seek([]byte)
		Valid() bool
		Next()
		Item() I
		Close()
	}
	badgerTxn[O, C, I any] interface {
		Get(key []byte) (I, error)
		Set(key, value []byte) error
		NewIterator(O) C
	}
	badgerBatch interface {
		Set(key, value []byte) error
		Flush() error
		Cancel()
	}
	badgerDB[T, B any] interface {
		dbAPI[T]
		NewWriteBatch() B
		Close() error
	}
)

// A badgerProgram is an ordinary user of Badger, over either package.
type badgerProgram[T badgerTxn[O, C, I], O any, C badgerIterator[I], I badgerItem, B badgerBatch] struct {
	badgerDB[T, B]
	iterate O // the default options
}

func (p badgerProgram[T, O, C, I, B]) putAll(entries []store.Entry) error {
	batch := p.NewWriteBatch()
	defer batch.Cancel()
	for _, entry := range entries {
		if err := batch.Set(entry.Key, entry.Value); err != nil {
			return err
		}
	}
	return batch.Flush()
}

func (p badgerProgram[T, O, C, I, B]) put(key, value []byte) error {
	return p.Update(func(txn T) error { return txn.Set(key, value) })
}

func (p badgerProgram[T, O, C, I, B]) get(key []byte, i int) error {
	return p.View(func(txn T) error {
		item, err := txn.Get(key)
		if err != nil {
			return err
		}
		return item.Value(func(value []byte) error {
			if len(value) < stampSize || int(binary.BigEndian.Uint32(value)) != i {
				return fmt.Errorf("%q has a wrong value", key)
			}
			return nil
		})
	})
}

// from visits up to limit keys, from a key on.
func (p badgerProgram[T, O, C, I, B]) from(key []byte, limit int, visit func(key, value []byte) error) error {
	return p.View(func(txn T) (err error) {
		it := txn.NewIterator(p.iterate)
		defer it.Close()
		var item I
		use := func(value []byte) error { return visit(item.Key(), value) }
		for it.Seek(key); err == nil && limit != 0 && it.Valid(); it.Next() {
			item, limit = it.Item(), limit-1
			err = item.Value(use)
		}
		return err
	})
}

func (p badgerProgram[T, O, C, I, B]) each(visit func(key, value []byte) error) error {
	return p.from(nil, -1, visit)
}

func (p badgerProgram[T, O, C, I, B]) walk() (count int, sum int64, err error) {
	err = p.each(func(_, value []byte) error {
		count, sum = count+1, sum+int64(binary.BigEndian.Uint32(value))
		return nil
	})
	return count, sum, err
}
