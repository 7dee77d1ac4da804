package store

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/write"
)

// A Store maps keys of one or more bytes to values, which may be empty. It copies
// the bytes that it is given, and the caller owns those that it returns.
type Store struct{ *core }

// Get returns a key's value, or [ErrNotFound].
func (s *Store) Get(ctx context.Context, key []byte) (value []byte, err error) {
	defer s.observe("get", s.now(), &err)
	stored, err := s.encoder.Key(key)
	if err != nil {
		return nil, err
	}
	return s.reader.Get(ctx, stored)
}

// Put sets a key's value.
func (s *Store) Put(ctx context.Context, key, value []byte) (err error) {
	defer s.observe("put", s.now(), &err)
	op, err := s.encoder.Put(key, value)
	if err != nil {
		return err
	}
	return s.pipeline.Commit(ctx, &write.Write{Ops: []backend.Op{op}})
}

// Delete removes a key, if it is there.
func (s *Store) Delete(ctx context.Context, key []byte) (err error) {
	defer s.observe("delete", s.now(), &err)
	op, err := s.encoder.Delete(key)
	if err != nil {
		return err
	}
	return s.pipeline.Commit(ctx, &write.Write{Ops: []backend.Op{op}})
}
