package bucket

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
)

// StandIn returns an empty bucket, in memory, for one that held nothing when it was
// lost. It keeps a meta record, so that a move can pass it, and refuses any other.
func StandIn(meta Meta, id int, location string, cause error) (*Bucket, error) {
	op, err := meta.op()
	if err != nil {
		return nil, err
	}
	s := &standIn{cause: cause}
	s.meta.Store(&op.Value)
	b := New(s, id, location)
	b.meta, b.metaUnknown = meta, false
	return b, nil
}

// Lost returns why b is a [StandIn], or nil if it is none.
func (b *Bucket) Lost() error {
	if s, ok := b.backend.(*standIn); ok {
		return b.Wrap(s.cause)
	}
	return nil
}

type standIn struct {
	cause error
	meta  atomic.Pointer[[]byte]
}

func (s *standIn) Get(_ context.Context, key []byte) ([]byte, error) {
	if !bytes.Equal(key, metaKey) {
		return nil, backend.ErrNotFound
	}
	return bytes.Clone(*s.meta.Load()), nil
}

func (s *standIn) Apply(_ context.Context, ops []backend.Op) error {
	if len(ops) != 1 || !bytes.Equal(ops[0].Key, metaKey) {
		return fmt.Errorf("it takes no writes: %w", s.cause)
	}
	s.meta.Store(&ops[0].Value)
	return nil
}

func (*standIn) Limits() backend.Limits {
	return backend.Limits{Key: 1 << 20, Value: 1 << 30, Ops: 1 << 10, Bytes: math.MaxInt32}
}

func (*standIn) Scan(context.Context, backend.Range, func(key, value []byte) bool) error { return nil }
func (s *standIn) CheckFiles(context.Context) error                                      { return s.cause }
func (*standIn) Close() error                                                            { return nil }
