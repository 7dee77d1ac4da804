package read

import (
	"cmp"
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// A Selection is what a scan of users' keys asks for.
type Selection struct {
	Bounds   backend.Range // of users' keys
	After    []byte        // if set, the user's key to go on from
	KeyOrder bool
	KeysOnly bool
}

// Sorted reports whether a selection comes in key order, whether it asks to or not.
func (r *Reader) Sorted(selection Selection) bool {
	first, end := r.Keyspace.Prefixes(selection.Bounds)
	return selection.KeyOrder || end-first == 1
}

// Scan visits the selected records until visit returns false.
func (s *Source) Scan(ctx context.Context, selection Selection, visit func(Item) bool) error {
	if err := cmp.Or(s.Usable(ctx), s.check(0, nil)); err != nil {
		return err
	}
	first, end := s.Keyspace.Prefixes(selection.Bounds)
	bounds, stored := selection.Bounds, backend.Range{Start: record.Key(first, nil), End: record.Key(end, nil)}
	if after := selection.After; after != nil && selection.KeyOrder {
		bounds = record.Intersect(bounds, bounds.After(after))
	} else if after != nil {
		stored = record.Intersect(stored, stored.After(record.Key(s.Keyspace.Prefix(after), after)))
	}
	q := Query{Range: stored, MaxValue: write.MaxValueSize}
	if selection.KeysOnly {
		q.MaxValue = -1
	}
	switch {
	case record.Empty(bounds):
		return nil
	case selection.KeyOrder && end-first > 1:
		return s.mergeLabels(ctx, bounds, selection.KeysOnly, visit)
	case !selection.KeyOrder && len(bounds.Start) == 0 && bounds.End == nil:
		_, err := s.Stream(ctx, q, visit)
		return err
	}
	return s.streamLabels(ctx, int(end-first), func(i int) Query {
		q.Range = record.Intersect(record.Within(first+shard.Label(i), bounds), stored)
		return q
	}, visit)
}

// Stream visits the records that a query asks for, but for those that have expired, and
// reports whether it got to the end. Pieces start small, so that a short scan reads little.
func (s *Source) Stream(ctx context.Context, q Query, visit func(Item) bool) (finished bool, err error) {
	p := pieces.Get().(*piece)
	defer p.release()
	q.budget = cmp.Or(q.FirstPiece, 8<<10)
	largest := cmp.Or(q.MaxPiece, s.LargestPiece())
	for n, more := 0, true; more; n, q.budget = n+1, min(max(4*q.budget, secondPiece), largest) {
		q.long = n >= shortPieces || q.FirstPiece >= largest
		var items []Item
		if items, q.Range, err = p.read(ctx, s, q); err != nil {
			return false, err
		}
		more = !record.Empty(q.Range)
		if wanted, err := s.visitAll(ctx, items, visit); !wanted {
			return false, err
		}
	}
	return true, nil
}

// visitAll visits the items that have not expired, and reports whether the scan goes on.
func (s *Source) visitAll(ctx context.Context, items []Item, visit func(Item) bool) (more bool, err error) {
	for i := range items {
		if err := s.stillOpen(ctx); err != nil {
			return false, err
		}
		if !s.expired(items[i].Expires) && !visit(items[i]) {
			return false, nil
		}
	}
	return true, nil
}

// stillOpen ends a scan promptly, though it has more in hand.
func (s *Source) stillOpen(ctx context.Context) error {
	if err := s.Usable(ctx); err != nil || s.snapshot == nil {
		return err
	}
	return s.snapshot.Err()
}
