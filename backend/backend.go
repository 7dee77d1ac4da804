// Package backend defines the ordered key-value interface that holds one
// bucket, and the registry of engines that implement it.
//
// A service needs this package only to add an engine of its own: implement
// [Driver], call [Register], and pass the suite in package backendtest. The
// engines in the subpackages register themselves when imported.
//
// [Driver] and [Backend] are all that an engine must implement. A backend may offer more,
// which [Capabilities] lists. A driver may also be a [Describer], a [Server] and a [Lister].
// A store knows nothing else of an engine.
package backend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
)

// The errors of every engine wrap one of these where it applies.
var (
	ErrNotFound = errors.New("key not found")
	ErrNotExist = errors.New("does not exist")
	ErrExist    = errors.New("already exists")
	ErrLocked   = errors.New("locked by another opener")
	ErrClosed   = errors.New("closed")
	ErrCorrupt  = errors.New("damaged")
	ErrReadOnly = errors.New("opened read-only")
	ErrTooLarge = errors.New("too large")
	ErrNoSpace  = errors.New("out of space")
	ErrNotOwner = errors.New("no longer the owner")
	// ErrUnavailable means that a server did not answer in time. It may later.
	ErrUnavailable = errors.New("server unavailable")
)

// A Backend is an ordered map of non-empty keys to values, which may be empty.
// Every method may run at the same time as any other, Close included; after
// Close they return [ErrClosed]. The caller runs only one Apply at a time.
type Backend interface {
	// Get returns a value that the caller owns, or [ErrNotFound].
	Get(ctx context.Context, key []byte) ([]byte, error)

	// Scan calls visit for the records in r until it returns false. The bytes
	// are valid only during the call. A scan need not be a snapshot. The caller
	// keeps visit short, and does not use the backend from it.
	Scan(ctx context.Context, r Range, visit func(key, value []byte) bool) error

	// Apply commits all of ops or none, durably. The keys are distinct, and
	// usually ascend; the bytes are valid only during the call. After an error
	// the commit may still have taken effect.
	Apply(ctx context.Context, ops []Op) error

	// Limits says what Apply accepts.
	Limits() Limits

	Close() error
}

// An Op sets Key to Value, or deletes it if Value is nil.
type Op struct {
	Key, Value []byte
}

// A Range is the keys from Start up to but without End. A nil bound is open.
type Range struct {
	Start, End []byte
	Reverse    bool
}

// Contains reports whether key is in r.
func (r Range) Contains(key []byte) bool {
	return bytes.Compare(key, r.Start) >= 0 && (r.End == nil || bytes.Compare(key, r.End) < 0)
}

// After returns what a scan of r has left once it has visited key.
func (r Range) After(key []byte) Range {
	if r.Reverse {
		r.End = bytes.Clone(key)
	} else {
		r.Start = append(append(make([]byte, 0, len(key)+1), key...), 0)
	}
	return r
}

// Limits are the largest sizes that a backend takes, in bytes.
type Limits struct {
	Key, Value int
	// Ops and Bytes bound one commit. A commit of at most two ops may exceed
	// Bytes, so that the largest record fits beside a second, smaller op.
	Ops, Bytes int
}

// Check returns an error that wraps [ErrTooLarge] if ops exceed l.
func (l Limits) Check(ops []Op) error {
	size := 0
	for _, op := range ops {
		if len(op.Key) > l.Key || len(op.Value) > l.Value {
			return fmt.Errorf("%w: a key of %d bytes with a value of %d; the limits are %d and %d",
				ErrTooLarge, len(op.Key), len(op.Value), l.Key, l.Value)
		}
		size += len(op.Key) + len(op.Value)
	}
	if len(ops) > l.Ops || (len(ops) > 2 && size > l.Bytes) {
		return fmt.Errorf("%w: a commit of %d ops and %d bytes; the limits are %d and %d", ErrTooLarge, len(ops), size, l.Ops, l.Bytes)
	}
	return nil
}
