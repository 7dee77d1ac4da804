package bucket

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
)

// ForMissing returns a stand-in for a bucket whose keys are out of reach. It has what was
// last known of that one's meta record, and fails every read and write with cause.
func ForMissing(meta Meta, id int, location string, cause error) *Bucket {
	b := New(&standIn{cause: cause}, id, location)
	b.meta, b.durable, b.metaUnknown = meta, meta.Commit, false
	return b
}

// ForWaived returns a stand-in for a bucket that held no key of its own. It reads as empty.
// It keeps a meta record, so that a move can pass it, and refuses any other.
func ForWaived(meta Meta, id int, location string, cause error) (*Bucket, error) {
	op, err := meta.op()
	if err != nil {
		return nil, err
	}
	s := &standIn{cause: cause, empty: true}
	s.meta.Store(&op.Value)
	b := New(s, id, location)
	b.meta, b.metaUnknown = meta, false
	return b, nil
}

// Present reports whether b is the bucket itself, and no stand-in.
func (b *Bucket) Present() bool {
	_, absent := b.backend.(*standIn)
	return !absent
}

// Missing returns the cause that [ForMissing] made b with, or nil if it did not make b.
func (b *Bucket) Missing() error {
	if s, ok := b.backend.(*standIn); ok && !s.empty {
		return b.Wrap(s.cause)
	}
	return nil
}

// Waived returns the cause that [ForWaived] made b with, or nil if it did not make b.
func (b *Bucket) Waived() error {
	if s, ok := b.backend.(*standIn); ok && s.empty {
		return b.Wrap(s.cause)
	}
	return nil
}

// A standIn is the backend of a bucket that is absent.
type standIn struct {
	cause error
	empty bool                   // the bucket is known to hold no key, so reads have an answer
	meta  atomic.Pointer[[]byte] // the stored meta record, if empty
}

func (s *standIn) Get(_ context.Context, key []byte) ([]byte, error) {
	switch {
	case !s.empty:
		return nil, s.cause
	case !bytes.Equal(key, metaKey):
		return nil, backend.ErrNotFound
	}
	return bytes.Clone(*s.meta.Load()), nil
}

func (s *standIn) Scan(context.Context, backend.Range, func(key, value []byte) bool) error {
	if !s.empty {
		return s.cause
	}
	return nil
}

func (s *standIn) Apply(_ context.Context, ops []backend.Op) error {
	switch {
	case !s.empty:
		return s.cause
	case len(ops) != 1 || !bytes.Equal(ops[0].Key, metaKey):
		return fmt.Errorf("it takes no writes: %w", s.cause)
	}
	s.meta.Store(&ops[0].Value)
	return nil
}

// CheckFiles gives away a stand-in whose reads would not.
func (s *standIn) CheckFiles(context.Context) error {
	if s.empty {
		return s.cause
	}
	return nil
}

func (*standIn) Limits() backend.Limits {
	return backend.Limits{Key: 1 << 20, Value: 1 << 30, Ops: 1 << 10, Bytes: math.MaxInt32}
}

func (*standIn) Close() error { return nil }
