// Package read is the read path. It lays the pending tables over the buckets.
//
// A read looks in the active table, then in the frozen one, and then in the bucket that
// the routing names. That order makes it safe beside a checkpoint, which drops a table only
// once all of it is in the buckets: a write that has left the tables is found below them.
//
// A scan is a series of pieces (piece.go). Each is complete for its range of stored keys,
// and is read under one routing, so a key that a move carries off meanwhile comes exactly
// once. Nothing is held between pieces, so the caller's code can do as it likes. Stored keys
// sort by label first; a scan in key order merges one run for each label (merge.go).
//
// Reads write nothing, so a crash means nothing to them.
package read

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
)

// Config is what a reader needs from its store.
type Config struct {
	Buckets  *buckets.Set
	Tables   func() *write.Tables
	Keyspace layout.Keyspace
	Memory   int64 // the whole store's budget
	// Usable returns an error if the store is closed or ctx is done.
	Usable func(context.Context) error
	// Owned returns an error if another process may have taken the store over.
	Owned func() error
}

// A Reader reads the latest state of a store. It is safe for concurrent use.
type Reader struct{ Config }

// Get returns the user's value for a stored key.
func (r *Reader) Get(ctx context.Context, key []byte) (value []byte, err error) {
	if err := r.Usable(ctx); err != nil {
		return nil, err
	}
	t := r.Tables()
	value, found := t.Active.Lookup(key)
	if !found && t.Frozen != nil {
		value, found = t.Frozen.Lookup(key)
	}
	if found {
		value, err = OwnedValue(value)
	} else if value, err = r.Buckets.Get(ctx, key); err == nil {
		value = record.UserValue(value)
	}
	// Checked last: a lease that holds now held during the read.
	if lost := r.Owned(); lost != nil {
		return nil, lost
	}
	return value, err
}

// OwnedValue returns a copy of the user's value in a pending op.
func OwnedValue(stored []byte) ([]byte, error) {
	if stored == nil {
		return nil, backend.ErrNotFound
	}
	return append(make([]byte, 0, len(stored)-record.SumSize), record.UserValue(stored)...), nil
}
