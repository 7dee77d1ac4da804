package store

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/cluster"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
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
	return intersect(b, backend.Range{Start: bytes.Clone(r.Prefix), End: prefixEnd(r.Prefix)})
}

// prefixEnd returns the lowest key above all that have a prefix, or nil if there is none.
func prefixEnd(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return append(bytes.Clone(prefix[:i]), prefix[i]+1)
		}
	}
	return nil
}

func intersect(a, b backend.Range) backend.Range {
	if bytes.Compare(b.Start, a.Start) > 0 {
		a.Start = b.Start
	}
	if a.End == nil || (b.End != nil && bytes.Compare(b.End, a.End) < 0) {
		a.End = b.End
	}
	return a
}

// within returns the stored keys of one label whose user's keys are in bounds.
func within(label shard.Label, bounds backend.Range) backend.Range {
	r := backend.Range{Start: record.Key(label, bounds.Start), End: record.Key(label+1, nil), Reverse: bounds.Reverse}
	if bounds.End != nil {
		r.End = record.Key(label, bounds.End)
	}
	return r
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
		err := s.scan(ctx, r, bounds, func(it cluster.Item) bool {
			if r.KeysOnly {
				it.Value = nil
			}
			return yield(Entry{record.UserKey(it.Key), it.Value}, nil)
		})
		if err != nil {
			yield(Entry{}, s.blame(err))
		}
	}
}

func (s *Store) scan(ctx context.Context, r Range, bounds backend.Range, visit func(cluster.Item) bool) error {
	if r.Order < StorageOrder || r.Order > ReverseKeyOrder {
		return fmt.Errorf("unknown order %d: use StorageOrder, KeyOrder or ReverseKeyOrder", r.Order)
	}
	if err := s.usable(ctx); err != nil {
		return err
	}
	span := s.shape.Span(0)
	if part, found := s.partOf(bounds); found {
		span.First = s.label(part)
		span.End = span.First + 1
	}
	stored := backend.Range{Start: record.Key(span.First, nil), End: record.Key(span.End, nil)}
	if r.After != "" {
		key, err := s.parseCursor(r.After)
		if err != nil {
			return err
		}
		if r.Order == StorageOrder {
			stored = intersect(stored, stored.After(record.Key(s.label(key), key)))
		} else {
			bounds = intersect(bounds, bounds.After(key))
		}
	}
	switch {
	case r.Order != StorageOrder && span.End-span.First > 1:
		return s.mergeLabels(ctx, bounds, r.KeysOnly, visit)
	case r.Order == StorageOrder && len(bounds.Start) == 0 && bounds.End == nil:
		_, err := s.stream(ctx, stored, r.KeysOnly, visit)
		return err
	}
	for label := span.First; label < span.End; label++ {
		if more, err := s.stream(ctx, intersect(within(label, bounds), stored), r.KeysOnly, visit); !more {
			return err
		}
	}
	return nil
}

// partOf returns the co-located part, with its separator, that holds all of bounds.
func (s *Store) partOf(bounds backend.Range) (part []byte, found bool) {
	i := bytes.Index(bounds.Start, s.shape.Separator)
	if len(s.shape.Separator) == 0 || i < 0 {
		return nil, false
	}
	part = bounds.Start[:i+len(s.shape.Separator)]
	end := prefixEnd(part)
	return part, end == nil || (bounds.End != nil && bytes.Compare(bounds.End, end) <= 0)
}

var scanBuffers = sync.Pool{New: func() any { return new(cluster.Buffers) }}

// stream visits a range of stored keys, and reports whether it got to the end.
// Pieces start small, so that a short scan reads little.
func (c *core) stream(ctx context.Context, r backend.Range, keysOnly bool, visit func(cluster.Item) bool) (finished bool, err error) {
	q := cluster.Query{Range: r, Budget: 16 << 10, MaxValue: MaxValueSize, Buffers: scanBuffers.Get().(*cluster.Buffers)}
	defer func() {
		q.Buffers.Release()
		scanBuffers.Put(q.Buffers)
	}()
	if keysOnly {
		q.MaxValue = -1
	}
	for more := true; more; q.Budget = min(4*q.Budget, int(min(c.site.Memory/64, 1<<20))) {
		var items []cluster.Item
		if items, q, more, err = c.read(ctx, q); err != nil {
			return false, err
		}
		for _, it := range items {
			if err := c.usable(ctx); err != nil {
				return false, err
			}
			if !visit(it) {
				return false, nil
			}
		}
	}
	return true, nil
}

// read returns the next piece of a scan.
func (c *core) read(ctx context.Context, q cluster.Query) (items []cluster.Item, rest cluster.Query, more bool, err error) {
	if err := c.usable(ctx); err != nil || bytes.Compare(q.Start, q.End) >= 0 {
		return nil, q, false, err
	}
	if items, rest, more, err = c.buckets.Read(ctx, q, c.pendingTables()); err == nil {
		err = c.site.Home.Owned()
	}
	return items, rest, more, err
}
