package badger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync"
)

// A Sequence gives out rising numbers, from 0. Its key holds the end of the numbers that have
// been leased, as 8 bytes, big-endian. It is safe for concurrent use.
type Sequence struct {
	db        *DB
	key       []byte
	bandwidth uint64

	mu        sync.Mutex
	next, end uint64 // of its lease
}

// GetSequence returns a sequence that leases bandwidth numbers with each write.
func (db *DB) GetSequence(key []byte, bandwidth uint64) (*Sequence, error) {
	if len(key) == 0 {
		return nil, ErrEmptyKey
	}
	if bandwidth == 0 {
		return nil, ErrZeroBandwidth
	}
	seq := &Sequence{db: db, key: bytes.Clone(key), bandwidth: bandwidth}
	return seq, seq.lease()
}

// Next returns the next number.
func (seq *Sequence) Next() (uint64, error) {
	seq.mu.Lock()
	defer seq.mu.Unlock()
	if seq.next == seq.end {
		if err := seq.lease(); err != nil {
			return 0, err
		}
	}
	seq.next++
	return seq.next - 1, nil
}

// Release gives back the rest of the lease, unless another has been taken since. The sequence can still be used.
func (seq *Sequence) Release() error {
	seq.mu.Lock()
	defer seq.mu.Unlock()
	end := seq.end
	seq.end = seq.next // even a commit that fails may have been stored
	return seq.db.updateUntilDone(func(txn *Txn) error {
		if stored, err := seq.stored(txn); err != nil || stored != end {
			return err
		}
		return txn.Set(seq.key, binary.BigEndian.AppendUint64(nil, seq.next))
	})
}

// lease takes the numbers only once their end is committed, so a failure cannot lead to one being given twice.
func (seq *Sequence) lease() error {
	var first, end uint64
	err := seq.db.updateUntilDone(func(txn *Txn) (err error) {
		if first, err = seq.stored(txn); errors.Is(err, ErrKeyNotFound) {
			err = nil
		}
		if err != nil {
			return err
		}
		if end = first + min(seq.bandwidth, math.MaxUint64-first); end == first {
			return fmt.Errorf("the sequence %.100q has used up its numbers", seq.key)
		}
		return txn.Set(seq.key, binary.BigEndian.AppendUint64(nil, end))
	})
	if err == nil {
		seq.next, seq.end = first, end
	}
	return err
}

func (seq *Sequence) stored(txn *Txn) (uint64, error) {
	item, err := txn.Get(seq.key)
	if err != nil {
		return 0, err
	}
	if len(item.value) < 8 {
		return 0, fmt.Errorf("the key %.100q holds something other than a sequence: give the sequence a key of its own", seq.key)
	}
	return binary.BigEndian.Uint64(item.value), nil
}
