package store

import (
	"bytes"
	"context"
	"errors"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

var errEmptyKey = errors.New("an empty key: a key needs at least one byte")

// A Store maps keys of one or more bytes to values, which may be empty. It copies
// the bytes that it is given, and the caller owns those that it returns.
type Store struct{ *core }

// label returns the label of a key's token.
func (c *core) label(key []byte) shard.Label {
	if len(c.shape.Separator) > 0 {
		key, _, _ = bytes.Cut(key, c.shape.Separator)
	}
	return c.shape.Ring().Label(xxhash.Sum64(key) % uint64(c.shape.Tokens))
}

// storedKey checks a user's key. It allows what any engine holds: a key that the
// present buckets cannot hold is merely absent.
func (c *core) storedKey(key []byte) ([]byte, error) {
	if len(key) == 0 {
		return nil, errEmptyKey
	}
	if len(key) > MaxKeySize {
		return nil, c.checkSizes(len(key), 0)
	}
	return record.Key(c.label(key), key), nil
}

func (c *core) putOp(key, value []byte) (backend.Op, error) {
	if len(key) == 0 {
		return backend.Op{}, errEmptyKey
	}
	if err := c.checkSizes(len(key), len(value)); err != nil {
		return backend.Op{}, err
	}
	return record.Put(c.label(key), key, value), nil
}

func (c *core) deleteOp(key []byte) (backend.Op, error) {
	stored, err := c.storedKey(key)
	return backend.Op{Key: stored}, err
}

// Get returns a key's value, or [ErrNotFound].
func (s *Store) Get(ctx context.Context, key []byte) (value []byte, err error) {
	defer s.observe("get", s.now(), &err)
	stored, err := s.storedKey(key)
	if err != nil {
		return nil, err
	}
	return s.get(ctx, stored)
}

// Put sets a key's value.
func (s *Store) Put(ctx context.Context, key, value []byte) (err error) {
	defer s.observe("put", s.now(), &err)
	op, err := s.putOp(key, value)
	if err != nil {
		return err
	}
	return s.commit(ctx, &write{ops: []backend.Op{op}})
}

// Delete removes a key, if it is there.
func (s *Store) Delete(ctx context.Context, key []byte) (err error) {
	defer s.observe("delete", s.now(), &err)
	op, err := s.deleteOp(key)
	if err != nil {
		return err
	}
	return s.commit(ctx, &write{ops: []backend.Op{op}})
}
