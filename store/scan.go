package store

import (
	"bytes"
	"context"
	"fmt"
	"iter"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
)

// An Entry is a key and its value.
type Entry struct{ Key, Value []byte }

// An Order is the order of a scan.
type Order int

const (
	// StorageOrder is by label, then by key. It is the fastest, looks random,
	// and is the same for the life of the store.
	StorageOrder Order = iota
	// KeyOrder is by [bytes.Compare]. It merges all labels, so it starts with a
	// lookup in each, unless the range lies within one co-located part.
	KeyOrder
	// ReverseKeyOrder is KeyOrder backwards.
	ReverseKeyOrder
)

// A Range selects what a scan returns. The zero Range is everything.
type Range struct {
	// A key must have Prefix, be at least Start and be below End. An empty
	// bound is open. Start is the lower bound in every order.
	Prefix, Start, End []byte
	Order              Order
	// KeysOnly leaves each Value nil.
	KeysOnly bool
	// After, if set, is a [Store.Cursor] to go on from.
	After string
}

// bounds returns the user's keys that r selects.
func (r Range) bounds() backend.Range {
	b := backend.Range{Start: bytes.Clone(r.Start), Reverse: r.Order == ReverseKeyOrder}
	if len(r.End) > 0 {
		b.End = bytes.Clone(r.End)
	}
	return record.Intersect(b, backend.Range{Start: bytes.Clone(r.Prefix), End: record.PrefixEnd(r.Prefix)})
}

// Scan returns the entries in a range. After an error it ends.
//
// It is not a snapshot: a key that exists throughout comes exactly once, whatever
// moves meanwhile, with a value that it had during the scan; a key written or
// deleted meanwhile comes at most once. Nothing is locked while the loop's body
// runs, so that may use the store in any way.
func (s *Store) Scan(ctx context.Context, r Range) iter.Seq2[Entry, error] {
	bounds := r.bounds()
	r.Prefix, r.Start, r.End = nil, nil, nil
	return func(yield func(Entry, error) bool) {
		err := s.scan(ctx, r, bounds, func(it read.Item) bool {
			if r.KeysOnly {
				it.Value = nil
			}
			return yield(Entry{record.UserKey(it.Key), it.Value}, nil)
		})
		if err != nil {
			yield(Entry{}, s.countDamage(err))
		}
	}
}

func (s *Store) scan(ctx context.Context, r Range, bounds backend.Range, visit func(read.Item) bool) (err error) {
	if r.Order < StorageOrder || r.Order > ReverseKeyOrder {
		return fmt.Errorf("unknown order %d: use StorageOrder, KeyOrder or ReverseKeyOrder", r.Order)
	}
	selection := read.Selection{Bounds: bounds, KeyOrder: r.Order != StorageOrder, KeysOnly: r.KeysOnly}
	if r.After != "" {
		if selection.After, err = s.parseCursor(r.After); err != nil {
			return err
		}
	}
	return s.reader.Scan(ctx, selection, visit)
}
