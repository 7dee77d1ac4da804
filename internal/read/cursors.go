package read

import (
	"cmp"
	"context"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/heaps"
)

// A head is where one bucket's cursor stands.
type head struct {
	key, stored []byte
	next        bucket.Cursor
	bucket      *bucket.Bucket
	serial      int
}

// A cursorMerge is a cursor on each bucket of an ordered store.
type cursorMerge struct {
	*piece
	view *buckets.View
	keys backend.Range
	heap []*head
	last *bucket.Bucket // the one that was read last, to which any failure belongs
}

// addMerged merges in all buckets as one run, which costs one seek in each and reads no
// record in vain. It reports false, and does nothing, unless all their engines have cursors.
func (p *piece) addMerged(ctx context.Context, v *buckets.View) (merged bool, err error) {
	heads := make([]head, len(v.Serials))
	for i, serial := range v.Serials {
		if heads[i] = (head{bucket: v.Buckets[serial], serial: serial}); !heads[i].bucket.HasCursor() {
			return false, nil
		}
	}
	m := &cursorMerge{piece: p, view: v, keys: p.unhidden(), heap: make([]*head, 0, len(heads))}
	if record.Empty(m.keys) {
		return true, nil
	}
	p.begin(p.budget)
	damaged, err := m.open(ctx, heads)
	p.merge(false)
	return true, cmp.Or(m.last.Wrap(err), damaged)
}

// open opens the cursors one inside the other, and merges them in the innermost. All
// readers open them in the same order, since an engine may make one wait for its writer.
func (m *cursorMerge) open(ctx context.Context, heads []head) (damaged, err error) {
	if len(heads) == 0 {
		return m.run()
	}
	h := &heads[0]
	m.last = h.bucket
	err = h.bucket.WithCursor(ctx, m.keys, func(next bucket.Cursor) (err error) {
		h.next = next
		if damaged, err = m.advance(h); damaged != nil || err != nil {
			return err
		}
		if h.key != nil {
			m.heap = append(m.heap, h)
		}
		damaged, err = m.open(ctx, heads[1:])
		return err
	})
	return damaged, err
}

// advance moves a head to its next intact record, or leaves its key nil.
func (m *cursorMerge) advance(h *head) (damaged, err error) {
	for m.last = h.bucket; damaged == nil; damaged = m.damage(h.bucket, h.key) {
		if h.key, h.stored, err = h.next(); h.key == nil || err != nil || record.Intact(h.key, h.stored) {
			return nil, err
		}
	}
	return damaged, nil
}

func (m *cursorMerge) run() (damaged, err error) {
	order := func(a, b *head) int { return m.order(a.key, b.key) }
	slices.SortFunc(m.heap, order) // a sorted slice is a heap
	for heap := m.heap; len(heap) > 0; heaps.SiftDown(heap, order) {
		h := heap[0]
		if m.last = h.bucket; m.view.Routing.Bucket(h.key) == h.serial && !m.take(h.key, h.stored) {
			break
		}
		if damaged, err = m.advance(h); damaged != nil || err != nil {
			return damaged, err
		}
		if h.key == nil {
			heap[0], heap = heap[len(heap)-1], heap[:len(heap)-1]
		}
	}
	return nil, nil
}
