package store

import (
	"context"
	"errors"
	"iter"

	"github.com/ringshard/ringshard/internal/read"
)

// A Snapshot is a store at one instant, for as long as it is open and whatever is
// written, moved or expires meanwhile. It is safe for concurrent use.
//
// Nothing waits for a snapshot. The store keeps for it the old value of each key that is
// written: in a sixteenth of Options.Memory, and past that in a temporary file in the
// store's folder. If there is no room for that file, or Repair mends the store, the
// snapshot ends, and its reads say why.
type Snapshot struct {
	store    *Store
	snapshot *read.Snapshot
}

// Snapshot returns the store as it is now, with every write that has returned. It takes
// the same short time in a store of any size. The caller must close it.
func (s *Store) Snapshot(ctx context.Context) (*Snapshot, error) {
	if err := errors.Join(s.core.Usable(ctx), s.core.Opener.Home.Owned()); err != nil {
		return nil, err
	}
	snapshot, err := s.core.Snapshots.Take()
	if err != nil {
		return nil, err
	}
	return &Snapshot{s, snapshot}, nil
}

// Get returns a key's value, or [ErrNotFound].
func (s *Snapshot) Get(ctx context.Context, key []byte) (value []byte, err error) {
	defer s.store.observe("get", s.store.now(), &err)
	stored, err := s.store.core.Encoder.Key(key)
	if err != nil {
		return nil, err
	}
	value, _, err = s.snapshot.Get(ctx, stored)
	return value, err
}

// Scan returns the entries in a range. After an error it ends. It takes the store's cursors.
func (s *Snapshot) Scan(ctx context.Context, r Range) iter.Seq2[Entry, error] {
	return s.store.scan(r, scannerOf(ctx, &s.snapshot.Source)).entries
}

// ScanItems is [Snapshot.Scan] that also says when each key expires.
func (s *Snapshot) ScanItems(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return s.store.scan(r, scannerOf(ctx, &s.snapshot.Source)).items
}

// Close frees what was kept for the snapshot, whose reads then return [ErrClosed].
// A second call does nothing.
func (s *Snapshot) Close() error {
	s.snapshot.Close()
	return nil
}
