package write

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// The limits on every embedded engine, as package store documents them.
const (
	MaxKeySize   = 32_000
	MaxValueSize = 32 << 20
	MaxBatchSize = 128 << 20
)

var errEmptyKey = errors.New("an empty key: a key needs at least one byte")

// An Encoder checks users' keys and values, and turns them into ops.
type Encoder struct {
	Keyspace layout.Keyspace
	// Limits returns the largest stored key and value that the buckets take now.
	Limits func() backend.Limits
	Now    func() time.Time
}

// Key returns a stored key. It allows what any engine holds: a key that the
// present buckets cannot hold is merely absent.
func (e *Encoder) Key(key []byte) ([]byte, error) {
	if len(key) == 0 {
		return nil, errEmptyKey
	}
	if len(key) > MaxKeySize {
		return nil, CheckSizes(e.Limits(), len(key), 0)
	}
	return record.Key(e.Keyspace.Prefix(key), key), nil
}

// Put returns the op that stores a copy of key and value.
func (e *Encoder) Put(key, value []byte) (backend.Op, error) { return e.PutUntil(key, value, 0) }

// lastExpiry is the latest time that a record can hold.
var lastExpiry = time.Unix(0, math.MaxInt64)

// Expiry returns the stored form of the time at which a time to live, counted from now, ends.
func (e *Encoder) Expiry(ttl time.Duration) (int64, error) {
	if ttl <= 0 {
		return 0, fmt.Errorf("a time to live of %v: give one above zero, or use Put for a key that never expires", ttl)
	}
	return ExpiryAt(e.Now().Add(ttl))
}

// ExpiryAt returns the stored form of an expiry time. The zero time is never.
func ExpiryAt(t time.Time) (int64, error) {
	if t.IsZero() {
		return 0, nil
	}
	if !t.After(time.Unix(0, 0)) || t.After(lastExpiry) {
		return 0, fmt.Errorf("an expiry in the year %d: give one from 1970 to April 2262, or none for a key that never expires", t.Year())
	}
	return t.UnixNano(), nil
}

// PutTTL is Put for a record that expires after a time to live.
func (e *Encoder) PutTTL(key, value []byte, ttl time.Duration) (backend.Op, error) {
	expires, err := e.Expiry(ttl)
	if err != nil {
		return backend.Op{}, err
	}
	return e.PutUntil(key, value, expires)
}

// PutUntil is Put for a record that expires, unless expires is 0.
func (e *Encoder) PutUntil(key, value []byte, expires int64) (backend.Op, error) {
	if len(key) == 0 {
		return backend.Op{}, errEmptyKey
	}
	if err := CheckSizes(e.Limits(), len(key), len(value)); err != nil {
		return backend.Op{}, err
	}
	return record.PutUntil(e.Keyspace.Prefix(key), key, value, expires), nil
}

// Delete returns the op that deletes key.
func (e *Encoder) Delete(key []byte) (backend.Op, error) {
	stored, err := e.Key(key)
	return backend.Op{Key: stored}, err
}

// DeleteRange returns the op that deletes a range of users' keys.
func (e *Encoder) DeleteRange(r backend.Range) (backend.Op, error) {
	if longest := max(len(r.Start), len(r.End)); longest > MaxKeySize+1 {
		return backend.Op{}, fmt.Errorf("%w: a bound of %d bytes; no key has more than %d", backend.ErrTooLarge, longest, MaxKeySize)
	}
	if record.Empty(r) { // an empty end would be stored as an open one
		r = backend.Range{Start: []byte{0}, End: []byte{0}}
	}
	return record.RangeDelete(r), nil
}

// UserLimits returns the largest user's key and value that fit the buckets' limits.
func UserLimits(limits backend.Limits) (key, value int) {
	return min(MaxKeySize, limits.Key-record.LabelSize), min(MaxValueSize, limits.Value-record.SumSize)
}

// CheckSizes refuses a user's key or value of a size that the buckets do not take.
func CheckSizes(limits backend.Limits, key, value int) error {
	maxKey, maxValue := UserLimits(limits)
	if key > maxKey {
		return fmt.Errorf("%w: a key of %d bytes; this store takes up to %d", backend.ErrTooLarge, key, maxKey)
	}
	if value > maxValue {
		return fmt.Errorf("%w: a value of %d bytes; this store takes up to %d", backend.ErrTooLarge, value, maxValue)
	}
	return nil
}

// EntrySize returns what a user's key and value count for in a batch.
func EntrySize(key, value []byte) int64 {
	return pending.Size(backend.Op{Key: key, Value: value}) + record.LabelSize + record.SumSize
}

// CheckBatchSize refuses a batch or a transaction that is too large.
func CheckBatchSize(size int64) error {
	if size <= MaxBatchSize {
		return nil
	}
	return fmt.Errorf("%w: a batch or transaction may hold %d MiB; split it, or use Load", backend.ErrTooLarge, MaxBatchSize>>20)
}
