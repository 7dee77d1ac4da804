package read

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/heaps"
)

// A run is one label's part of a scan in key order.
type run struct {
	items  []Item
	query  Query
	more   bool
	weight int // the memory that its keys take, beyond its share
}

func (r *run) key() []byte { return record.UserKey(r.items[0].Key) }

// A labelMerge is a scan in key order of a store whose keys lie by label.
//
// Each label holds a share of the scan's memory, and a value that does not fit it is read
// when its key comes up. But each must hold a key, and long keys can outgrow any share. So
// when they weigh too much, the runs that are furthest ahead are dropped. The pass then ends
// at the first key that was dropped, and the next one starts there.
type labelMerge struct {
	*Source
	reverse, keysOnly bool
	share             int
	heap              []*run
	room              int    // for the runs' weights
	limit             []byte // the user's key at which this pass ends, or nil
}

// mergeLabels visits the keys in bounds in key order.
func (s *Source) mergeLabels(ctx context.Context, bounds backend.Range, keysOnly bool, visit func(Item) bool) error {
	span := s.Keyspace.Span
	for {
		m := labelMerge{Source: s, reverse: bounds.Reverse, keysOnly: keysOnly, room: int(min(max(s.Memory/8, 1<<20), 1<<30))}
		m.share = int(min(max(s.Memory/16/int64(span.End-span.First), 256), 256<<10))
		for label := span.First; label < span.End; label++ {
			if err := m.start(ctx, record.Within(label, bounds)); err != nil {
				return err
			}
		}
		if more, err := m.pass(ctx, visit); !more || m.limit == nil {
			return err
		}
		if bounds.Reverse {
			bounds.End = append(m.limit, 0)
		} else {
			bounds.Start = m.limit
		}
	}
}

func (m *labelMerge) compare(a, b []byte) int {
	if m.reverse {
		return bytes.Compare(b, a)
	}
	return bytes.Compare(a, b)
}

func (m *labelMerge) order(a, b *run) int { return m.compare(a.key(), b.key()) }

func (m *labelMerge) start(ctx context.Context, keys backend.Range) error {
	r := &run{query: Query{Range: keys, budget: 1, MaxValue: m.share}, more: true}
	if m.keysOnly {
		r.query.MaxValue = -1
	}
	err := m.refill(ctx, r)
	if len(r.items) > 0 {
		m.heap = append(m.heap, r)
		m.shed()
	}
	return err
}

// refill reads until a run has an item or is over. Its budget doubles up to the share.
// A run that has passed the limit is over.
func (m *labelMerge) refill(ctx context.Context, r *run) (err error) {
	for len(r.items) == 0 && r.more && err == nil {
		r.items, r.query, r.more, err = m.piece(ctx, r.query)
		r.query.budget = min(max(2*r.query.budget, 1<<10), m.share)
		if n := len(r.items); n > 0 {
			// The last key, which can overrun the budget, is held again in the query's bounds.
			weight := max(5*len(r.items[n-1].Key)-m.share, 0)
			m.room, r.weight = m.room+r.weight-weight, weight
		}
	}
	if len(r.items) == 0 || (m.limit != nil && m.compare(r.key(), m.limit) >= 0) {
		r.items, m.room = nil, m.room+r.weight
	}
	return err
}

// shed drops the last quarter of the runs for as long as they weigh too much.
func (m *labelMerge) shed() {
	for m.room < 0 && len(m.heap) > 1 {
		slices.SortFunc(m.heap, m.order) // a sorted slice is a heap
		kept := len(m.heap) * 3 / 4
		m.limit = bytes.Clone(m.heap[kept].key())
		for _, r := range m.heap[kept:] {
			m.room += r.weight
		}
		m.heap = slices.Delete(m.heap, kept, len(m.heap))
	}
}

// pass visits the keys below the limit, and reports whether visit wants more.
func (m *labelMerge) pass(ctx context.Context, visit func(Item) bool) (more bool, err error) {
	order := m.order
	for slices.SortFunc(m.heap, order); len(m.heap) > 0; m.shed() {
		r := m.heap[0]
		it, err := r.items[0], m.stillOpen(ctx)
		if err == nil && it.Value == nil && !m.keysOnly {
			it.Value, it.Expires, err = m.Get(ctx, it.Key)
		}
		if err != nil && !errors.Is(err, backend.ErrNotFound) {
			return false, err
		}
		if err == nil && !m.expired(it.Expires) && !visit(it) {
			return false, nil
		}
		r.items = r.items[1:]
		if err := m.refill(ctx, r); err != nil {
			return false, err
		}
		if last := len(m.heap) - 1; len(r.items) == 0 {
			m.heap[0], m.heap[last] = m.heap[last], nil
			m.heap = m.heap[:last]
		}
		heaps.SiftDown(m.heap, order)
	}
	return true, nil
}
