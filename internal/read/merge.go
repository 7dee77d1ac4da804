package read

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A run is one label's part of a scan in key order.
type run struct {
	items []Item
	query Query
	more  bool
}

// refill reads until the run has an item or is over. Its budget doubles up to most.
func (head *run) refill(ctx context.Context, r *Reader, most int) (err error) {
	for len(head.items) == 0 && head.more && err == nil {
		head.items, head.query, head.more, err = r.Piece(ctx, head.query)
		head.query.Budget = min(max(2*head.query.Budget, 1<<10), most)
	}
	return err
}

// mergeLabels visits the keys in bounds in key order. Each label holds a share of
// the scan's memory; a value that does not fit it is read when its key comes up.
func (r *Reader) mergeLabels(ctx context.Context, bounds backend.Range, keysOnly bool, visit func(Item) bool) error {
	span := r.Keyspace.Span
	share := int(min(max(r.Memory/16/int64(span.End-span.First), 256), 256<<10))
	var heap []*run
	for label := span.First; label < span.End; label++ {
		head := &run{query: Query{Range: record.Within(label, bounds), Budget: 1, MaxValue: share}, more: true}
		if keysOnly {
			head.query.MaxValue = -1
		}
		if err := head.refill(ctx, r, share); err != nil {
			return err
		}
		if len(head.items) > 0 {
			heap = append(heap, head)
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
		head := heap[0]
		it, err := head.items[0], r.Usable(ctx)
		if err == nil && it.Value == nil && !keysOnly {
			it.Value, err = r.Get(ctx, it.Key)
		}
		if err != nil && !errors.Is(err, backend.ErrNotFound) {
			return err
		}
		if err == nil && !visit(it) {
			return nil
		}
		head.items = head.items[1:]
		if err := head.refill(ctx, r, share); err != nil {
			return err
		}
		if len(head.items) == 0 {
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
