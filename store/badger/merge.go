package badger

import (
	"bytes"
	"errors"
	"sync"
	"time"
)

// A MergeFunc merges a new value into an existing one. As in Badger, the way in which several
// values are grouped must not matter. It may be called more than once for a value.
type MergeFunc func(existingVal, newVal []byte) []byte

// A MergeOperator merges values into one key. It is safe for concurrent use.
type MergeOperator struct {
	sync.RWMutex

	db    *DB
	key   []byte
	merge MergeFunc
}

// GetMergeOperator returns the operator for a key. Each Add merges at once, so the duration has no effect.
func (db *DB) GetMergeOperator(key []byte, f MergeFunc, _ time.Duration) *MergeOperator {
	return &MergeOperator{db: db, key: bytes.Clone(key), merge: f}
}

// Add merges a value into the key's. It never conflicts.
func (op *MergeOperator) Add(val []byte) error {
	op.Lock() // or its callers would make each other run again
	defer op.Unlock()
	return op.db.updateUntilDone(func(txn *Txn) error {
		existing, err := op.read(txn)
		if errors.Is(err, ErrKeyNotFound) {
			return txn.Set(op.key, val)
		} else if err != nil {
			return err
		}
		return txn.Set(op.key, op.merge(existing, bytes.Clone(val)))
	})
}

// Get returns the merged value, or [ErrKeyNotFound] before the first Add.
func (op *MergeOperator) Get() (value []byte, err error) {
	err = op.db.View(func(txn *Txn) error {
		value, err = op.read(txn)
		return err
	})
	return value, err
}

// read also folds in the operands that have come from Badger.
func (op *MergeOperator) read(txn *Txn) ([]byte, error) {
	item, err := txn.Get(op.key)
	if err != nil {
		return nil, err
	}
	value := item.value
	for _, earlier := range item.earlier {
		value = op.merge(earlier.value, value)
	}
	return value, nil
}

// Stop does nothing, since no merge is ever pending.
func (op *MergeOperator) Stop() {}
