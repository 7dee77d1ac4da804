package read

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/heaps"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// A run is one label's part of a scan in key order.
type run struct {
	items  []Item
	query  Query
	label  *labelState
	weight int // the memory that its keys take, beyond its share
}

func (r *run) key() []byte { return record.UserKey(r.items[0].Key) }

// A labelState is what the passes so far have found out about a label.
type labelState struct {
	label shard.Label
	next  []byte // a short key that the scan reaches no later than the label's next, or nil
	over  bool
}

// A labelMerge is a scan in key order of a store whose keys lie by label.
//
// Each label holds a share of the scan's memory, and a value that does not fit it is read
// when its key comes up. But each must hold a key, and long keys can outgrow any share. So
// when they weigh too much, the runs that are furthest ahead are dropped. The pass then ends
// at the first key that was dropped, and the next one starts there. The start of a dropped
// key is remembered, so that later passes need not read its label until they get that far.
type labelMerge struct {
	*Source
	piece             *piece
	reverse, keysOnly bool
	share             int
	heap              []*run
	room              int    // for the runs' weights
	limit             []byte // the user's key at which this pass ends, or nil
}

// mergeLabels visits the keys in bounds in key order.
func (s *Source) mergeLabels(ctx context.Context, bounds backend.Range, keysOnly bool, visit func(Item) bool) error {
	span := s.Keyspace.Span
	labels := make([]labelState, span.End-span.First)
	for i := range labels {
		labels[i].label = span.First + shard.Label(i)
	}
	p := pieces.Get().(*piece)
	defer p.release()
	for {
		m := labelMerge{Source: s, piece: p, reverse: bounds.Reverse, keysOnly: keysOnly, room: int(min(max(s.Memory/8, 1<<20), 1<<30))}
		m.share = int(min(max(s.Memory/16/int64(span.End-span.First), 256), 256<<10))
		var ahead []*seek
		for i := range labels {
			if next := labels[i].next; next != nil && m.beyondLimit(next) {
				break
			}
			var err error
			if ahead, err = m.start(ctx, labels[i:], bounds, ahead); err != nil {
				return err
			}
		}
		if more, err := m.pass(ctx, visit); !more || m.limit == nil {
			return err
		}
		labels = slices.DeleteFunc(labels, func(l labelState) bool { return l.over })
		slices.SortFunc(labels, func(a, b labelState) int {
			if a.next == nil || b.next == nil {
				return len(a.next) - len(b.next)
			}
			return m.compare(a.next, b.next)
		})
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

func (m *labelMerge) firstQuery(label shard.Label, bounds backend.Range) Query {
	q := Query{Range: record.Within(label, bounds), budget: 1, MaxValue: m.share, ahead: true}
	if m.keysOnly {
		q.MaxValue = -1
	}
	return q
}

// start begins the run of the first of some labels. On several disks it seeks in the next ones at the same
// time. It takes what is left of such seeks, and returns that.
func (m *labelMerge) start(ctx context.Context, labels []labelState, bounds backend.Range, ahead []*seek) ([]*seek, error) {
	if lanes := m.seekLanes(); lanes > 1 && len(ahead) == 0 {
		group := min(len(labels), seeksPerLane*lanes, max(m.LargestPiece()/(m.share+write.MaxKeySize), lanes))
		for _, l := range labels[:group] {
			ahead = append(ahead, &seek{query: m.firstQuery(l.label, bounds)})
		}
		m.seekAll(ctx, ahead)
	}
	r := &run{label: &labels[0], query: m.firstQuery(labels[0].label, bounds)}
	if len(ahead) > 0 {
		if ahead[0].err != nil {
			return nil, ahead[0].err
		}
		m.fill(r, ahead[0].items, ahead[0].rest)
		ahead = ahead[1:]
	}
	err := m.refill(ctx, r)
	if len(r.items) > 0 {
		m.heap = append(m.heap, r)
		m.shed()
	}
	return ahead, err
}

// refill reads until a run has an item or is over. Its budget doubles up to the share.
// A run that has passed the limit is over.
func (m *labelMerge) refill(ctx context.Context, r *run) (err error) {
	for len(r.items) == 0 && !record.Empty(r.query.Range) && err == nil {
		m.piece.arena = record.Arena{} // a run must not hold on to the bytes of others
		items, rest, failed := m.piece.read(ctx, m.Source, r.query)
		m.fill(r, slices.Clone(items), rest)
		err = failed
	}
	if len(r.items) == 0 || m.beyondLimit(r.key()) {
		m.drop(r)
	}
	return err
}

// fill gives a run its next piece.
func (m *labelMerge) fill(r *run, items []Item, rest backend.Range) {
	r.items, r.query.Range = items, rest
	r.query.budget = min(max(2*r.query.budget, 1<<10), m.share)
	if n := len(items); n > 0 {
		// The last key, which can overrun the budget, is held again in the query's bounds.
		weight := max(5*len(items[n-1].Key)-m.share, 0)
		m.room, r.weight = m.room+r.weight-weight, weight
	}
}

func (m *labelMerge) beyondLimit(key []byte) bool {
	return m.limit != nil && m.compare(key, m.limit) >= 0
}

// drop ends a run for this pass.
func (m *labelMerge) drop(r *run) {
	const longest = 256
	if r.label.over = len(r.items) == 0; !r.label.over {
		if r.label.next = bytes.Clone(r.key()[:min(len(r.key()), longest)]); m.reverse {
			r.label.next = record.PrefixEnd(r.label.next)
		}
	}
	r.items, m.room = nil, m.room+r.weight
}

// shed drops the last quarter of the runs for as long as they weigh too much.
func (m *labelMerge) shed() {
	for m.room < 0 && len(m.heap) > 1 {
		slices.SortFunc(m.heap, m.order) // a sorted slice is a heap
		kept := len(m.heap) * 3 / 4
		m.limit = bytes.Clone(m.heap[kept].key())
		for _, r := range m.heap[kept:] {
			m.drop(r)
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
