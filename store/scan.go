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
	// and is the same for the life of the store. In an Ordered store it is KeyOrder.
	StorageOrder Order = iota
	// KeyOrder is by [bytes.Compare]. It starts with a lookup in each label, or in
	// each bucket of an Ordered store, unless the range lies within one co-located part.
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
// It is not a [Snapshot]: a key that exists throughout comes exactly once, whatever
// moves meanwhile, with a value that it had during the scan; a key written or
// deleted meanwhile comes at most once. Nothing is locked while the loop's body
// runs, so that may use the store in any way.
func (s *Store) Scan(ctx context.Context, r Range) iter.Seq2[Entry, error] {
	return s.scan(r, scannerOf(ctx, &s.core.Live)).entries
}

// ScanItems is [Store.Scan] that also says when each key expires.
func (s *Store) ScanItems(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return s.scan(r, scannerOf(ctx, &s.core.Live)).items
}

// A scanner visits what a selection finds in a store, a snapshot or a transaction.
type scanner func(read.Selection, func(read.Item) bool) error

func scannerOf(ctx context.Context, source *read.Source) scanner {
	return func(selection read.Selection, visit func(read.Item) bool) error {
		return source.Scan(ctx, selection, visit)
	}
}

// A scan is a range that has been checked, and where to look for it.
type scan struct {
	store     *Store
	scanner   scanner
	selection read.Selection
	refused   error
}

func (s *Store) scan(r Range, in scanner) *scan {
	checked := &scan{store: s, scanner: in, selection: read.Selection{Bounds: r.bounds(), KeyOrder: r.Order != StorageOrder, KeysOnly: r.KeysOnly}}
	if r.Order < StorageOrder || r.Order > ReverseKeyOrder {
		checked.refused = fmt.Errorf("unknown order %d: use StorageOrder, KeyOrder or ReverseKeyOrder", r.Order)
	} else if r.After != "" {
		checked.selection.After, checked.refused = s.parseCursor(r.After)
	}
	return checked
}

func (s *scan) run(visit func(read.Item) bool) (err error) {
	defer s.store.observe("scan", s.store.now(), &err)
	if s.refused != nil {
		return s.refused
	}
	return s.scanner(s.selection, visit)
}

func (s *scan) entries(yield func(Entry, error) bool) {
	if err := s.run(func(it read.Item) bool { return yield(Entry{record.UserKey(it.Key), it.Value}, nil) }); err != nil {
		yield(Entry{}, err)
	}
}

func (s *scan) items(yield func(Item, error) bool) {
	if err := s.run(func(it read.Item) bool { return yield(itemOf(record.UserKey(it.Key), it.Value, it.Expires), nil) }); err != nil {
		yield(Item{}, err)
	}
}
