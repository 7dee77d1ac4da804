package store

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/cluster"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A run is one label's part of a scan in key order.
type run struct {
	items []cluster.Item
	query cluster.Query
	more  bool
}

// refill reads until the run has an item or is over. Its budget doubles up to most.
func (r *run) refill(ctx context.Context, c *core, most int) (err error) {
	for len(r.items) == 0 && r.more && err == nil {
		r.items, r.query, r.more, err = c.read(ctx, r.query)
		r.query.Budget = min(max(2*r.query.Budget, 1<<10), most)
	}
	return err
}

// mergeLabels visits the keys in bounds in key order. Each label holds a share of
// the scan's memory; a value that does not fit it is read when its key comes up.
func (s *Store) mergeLabels(ctx context.Context, bounds backend.Range, keysOnly bool, visit func(cluster.Item) bool) error {
	span := s.shape.Span(0)
	share := int(min(max(s.site.Memory/16/int64(s.shape.Tokens), 256), 256<<10))
	var heap []*run
	for label := span.First; label < span.End; label++ {
		r := &run{query: cluster.Query{Range: within(label, bounds), Budget: 1, MaxValue: share}, more: true}
		if keysOnly {
			r.query.MaxValue = -1
		}
		if err := r.refill(ctx, s.core, share); err != nil {
			return err
		}
		if len(r.items) > 0 {
			heap = append(heap, r)
		}
	}
	order := func(a, b *run) int {
		if bounds.Reverse {
			a, b = b, a
		}
		return bytes.Compare(record.UserKey(a.items[0].Key), record.UserKey(b.items[0].Key))
	}
	slices.SortFunc(heap, order) // a sorted slice is a heap

	for len(heap) > 0 {
		r := heap[0]
		it, err := r.items[0], s.usable(ctx)
		if err == nil && it.Value == nil && !keysOnly {
			it.Value, err = s.get(ctx, it.Key)
		}
		if err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		if err == nil && !visit(it) {
			return nil
		}
		r.items = r.items[1:]
		if err := r.refill(ctx, s.core, share); err != nil {
			return err
		}
		if len(r.items) == 0 {
			heap[0], heap = heap[len(heap)-1], heap[:len(heap)-1]
		}
		siftDown(heap, order)
	}
	return nil
}

// siftDown restores a heap whose first element has grown.
func siftDown(heap []*run, order func(a, b *run) int) {
	for i, child := 0, 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && order(heap[child+1], heap[child]) < 0 {
			child++
		}
		if order(heap[i], heap[child]) <= 0 {
			return
		}
		heap[i], heap[child] = heap[child], heap[i]
	}
}
