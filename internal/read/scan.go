package read

import (
	"bytes"
	"context"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
)

// A Selection is what a scan of users' keys asks for.
type Selection struct {
	Bounds   backend.Range // of users' keys
	After    []byte        // if set, the user's key to go on from
	KeyOrder bool
	KeysOnly bool
}

// Scan visits the selected records until visit returns false.
func (r *Reader) Scan(ctx context.Context, s Selection, visit func(Item) bool) error {
	if err := r.Usable(ctx); err != nil {
		return err
	}
	first, end := r.Keyspace.Prefixes(s.Bounds)
	bounds, stored := s.Bounds, backend.Range{Start: record.Key(first, nil), End: record.Key(end, nil)}
	if s.After != nil && s.KeyOrder {
		bounds = record.Intersect(bounds, bounds.After(s.After))
	} else if s.After != nil {
		stored = record.Intersect(stored, stored.After(record.Key(r.Keyspace.Prefix(s.After), s.After)))
	}
	switch {
	case s.KeyOrder && end-first > 1:
		return r.mergeLabels(ctx, bounds, s.KeysOnly, visit)
	case !s.KeyOrder && len(bounds.Start) == 0 && bounds.End == nil:
		_, err := r.Stream(ctx, stored, s.KeysOnly, visit)
		return err
	}
	for label := first; label < end; label++ {
		if more, err := r.Stream(ctx, record.Intersect(record.Within(label, bounds), stored), s.KeysOnly, visit); !more {
			return err
		}
	}
	return nil
}

var scanBuffers = sync.Pool{New: func() any { return new(Buffers) }}

// Stream visits a range of stored keys, and reports whether it got to the end.
// Pieces start small, so that a short scan reads little.
func (r *Reader) Stream(ctx context.Context, keys backend.Range, keysOnly bool, visit func(Item) bool) (finished bool, err error) {
	q := Query{Range: keys, Budget: 16 << 10, MaxValue: write.MaxValueSize, Buffers: scanBuffers.Get().(*Buffers)}
	defer func() {
		q.Buffers.Release()
		scanBuffers.Put(q.Buffers)
	}()
	if keysOnly {
		q.MaxValue = -1
	}
	for more := true; more; q.Budget = min(4*q.Budget, int(min(r.Memory/64, 1<<20))) {
		var items []Item
		if items, q, more, err = r.Piece(ctx, q); err != nil {
			return false, err
		}
		for _, it := range items {
			if err := r.Usable(ctx); err != nil {
				return false, err
			}
			if !visit(it) {
				return false, nil
			}
		}
	}
	return true, nil
}

// Piece returns the next piece of a scan.
func (r *Reader) Piece(ctx context.Context, q Query) (items []Item, rest Query, more bool, err error) {
	if err := r.Usable(ctx); err != nil || bytes.Compare(q.Start, q.End) >= 0 {
		return nil, q, false, err
	}
	if items, rest, more, err = readPiece(ctx, r.Buckets, q, r.Tables().List()); err == nil {
		err = r.Owned()
	}
	return items, rest, more, err
}
