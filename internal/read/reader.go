// Package read is the read path. It lays the pending tables over the buckets.
//
// A read looks in the active table, then in the frozen one, and then in the bucket that
// the routing names. That order makes it safe beside a checkpoint, which drops a table only
// once all of it is in the buckets: a write that has left the tables is found below them.
//
// A scan is a series of pieces (piece.go). Each is complete for its range of stored keys,
// and is read under one routing, so a key that a move carries off meanwhile comes exactly
// once. Nothing is held between pieces, so the caller's code can do as it likes. By default
// stored keys sort by label first, and a scan in key order merges one run for each label
// (merge.go). In an ordered store, each piece merges the buckets instead (buckets.go). A cursor,
// which may turn and jump, keeps its last piece (window.go).
//
// A [Source] says which state is read: the published one, the latest with a transaction's
// own writes on top, or that of a snapshot (snapshot.go).
//
// Reads store nothing that outlives the process, so a crash means nothing to them.
package read

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/write"
)

// A Reader is what all reads of one store share. It is safe for concurrent use.
type Reader struct {
	Buckets  *buckets.Set
	Tables   func() *write.Tables
	Keyspace layout.Keyspace
	Memory   int64 // the whole store's budget
	Now      func() time.Time
	// Usable returns an error if the store is closed or ctx is done.
	Usable func(context.Context) error
	// Owned returns an error if another process may have taken the store over.
	Owned func() error

	tries tries
}

// BeforeAll is a [Source.Time] at which no record has expired.
const BeforeAll = math.MinInt64

// A Source is one state of a store, to read from.
type Source struct {
	*Reader
	// Seq is the sequence number at which the pending tables are read.
	Seq uint64
	// Time is when records are taken to be read, in Unix nanoseconds, or 0 for whenever they are.
	Time int64
	// Own holds writes that lie over all others.
	Own pending.View
	// Validate, if set, follows each read, with the last pending write that it may have seen.
	// An error takes the place of what was read.
	Validate func(seq uint64) error

	snapshot *Snapshot
}

// Published returns the source of all that is durable, at the time of each read.
func (r *Reader) Published() Source { return Source{Reader: r, Seq: pending.Published} }

// An Item is a stored key and the user's value. The caller owns both.
type Item struct {
	Key []byte
	// Value is nil if it was larger than the query allows.
	Value   []byte
	Expires int64 // in Unix nanoseconds, or 0 for never
	// ValueSize is that of the user's value in a scan, even if the value is left out.
	ValueSize int32
	origin
}

func (s *Source) expired(expires int64) bool {
	if expires == 0 {
		return false
	}
	if s.Time != 0 {
		return expires <= s.Time
	}
	return expires <= s.Now().UnixNano()
}

// Get returns the user's value for a stored key, and when it expires.
func (s *Source) Get(ctx context.Context, key []byte) (value []byte, expires int64, err error) {
	if err := s.Usable(ctx); err != nil {
		return nil, 0, err
	}
	stored, own := s.Own.Lookup(key)
	var seq uint64
	if own == 0 {
		t := s.Tables()
		if stored, seq = t.Active.View(s.Seq).Lookup(key); seq == 0 && t.Frozen != nil {
			stored, seq = t.Frozen.View(s.Seq).Lookup(key)
		}
	}
	if own != 0 || seq != 0 {
		stored = bytes.Clone(stored)
	} else if stored, err = s.Buckets.Get(ctx, key); s.snapshot != nil {
		stored, err = s.snapshot.override(key, stored, err)
	}
	if err = s.check(seq, err); err != nil {
		return nil, 0, err
	}
	if stored != nil {
		value, expires = record.Split(key, stored)
	}
	if stored == nil || s.expired(expires) {
		return nil, 0, backend.ErrNotFound
	}
	return value, expires, nil
}

// check follows a read, and returns its error unless there is one that explains it.
// It comes last: a lease or a snapshot that holds now held during the read.
func (s *Source) check(seq uint64, err error) error {
	if lost := s.Owned(); lost != nil {
		return lost
	}
	if s.snapshot != nil {
		return cmp.Or(s.snapshot.Err(), err)
	}
	if s.Validate != nil {
		return cmp.Or(s.Validate(seq), err)
	}
	return err
}

// ForgetGaps is [write.Tables.ForgetGaps] for the tables of the moment.
func (r *Reader) ForgetGaps() { r.Tables().ForgetGaps() }
