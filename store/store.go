package store

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/write"
)

// A Store maps keys of one or more bytes to values, which may be empty. It copies
// the bytes that it is given, and the caller owns those that it returns.
type Store struct{ *shared }

// Get returns a key's value, or [ErrNotFound].
func (s *Store) Get(ctx context.Context, key []byte) (value []byte, err error) {
	defer s.observe("get", s.now(), &err)
	stored, err := s.core.Encoder.Key(key)
	if err != nil {
		return nil, err
	}
	value, _, err = s.core.Live.Get(ctx, stored)
	return value, err
}

// Put sets a key's value, and clears any time to live.
func (s *Store) Put(ctx context.Context, key, value []byte) (err error) {
	defer s.observe("put", s.now(), &err)
	op, err := s.core.Encoder.Put(key, value)
	if err != nil {
		return err
	}
	return s.core.Pipeline.Commit(ctx, &write.Write{Ops: []backend.Op{op}})
}

// Delete removes a key, if it is there.
func (s *Store) Delete(ctx context.Context, key []byte) (err error) {
	defer s.observe("delete", s.now(), &err)
	op, err := s.core.Encoder.Delete(key)
	if err != nil {
		return err
	}
	return s.core.Pipeline.Commit(ctx, &write.Write{Ops: []backend.Op{op}})
}

// DeleteRange removes every key within the Prefix, Start and End of r, and so every key
// there is if r is the zero Range. It is atomic, and takes about as long as a Put whatever
// it covers: the keys are hidden at once, and the next checkpoint takes them out of the buckets.
func (s *Store) DeleteRange(ctx context.Context, r Range) (err error) {
	defer s.observe("delete", s.now(), &err)
	op, err := s.rangeDelete(r)
	if err != nil {
		return err
	}
	return s.core.Pipeline.Commit(ctx, &write.Write{Ops: []backend.Op{op}})
}

var errDeleteAfter = errors.New("a range to delete takes no cursor: clear After, and give Start or End")

func (s *Store) rangeDelete(r Range) (backend.Op, error) {
	if r.After != "" {
		return backend.Op{}, errDeleteAfter
	}
	return s.core.Encoder.DeleteRange(r.bounds())
}
