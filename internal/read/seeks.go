package read

// Where keys lie by label, a scan of a range of them seeks in every label. On several disks it
// makes those seeks in groups, on all disks at once, and so reads the start of some labels ahead.

import (
	"context"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

const (
	// shortSeeks is how many labels a scan reads before it counts as long. Until then it starts no goroutine.
	shortSeeks = 8
	// seeksPerLane is the most labels of each lane that are read ahead.
	seeksPerLane = 16
)

// A seek is the first piece of one label's query.
type seek struct {
	query Query
	items []Item
	rest  backend.Range
	err   error
}

// seekLanes returns how many lanes can seek at once. What a transaction notes of its reads is not for several goroutines.
func (s *Source) seekLanes() int {
	if s.Validate != nil || !s.Own.Empty() {
		return 1
	}
	return s.Buckets.View().Lanes
}

// seekAll reads a piece for each of some seeks, in all lanes at once.
func (s *Source) seekAll(ctx context.Context, seeks []*seek) {
	view := s.Buckets.View()
	laneOf := func(k *seek) string { return view.Lane(view.Routing.Bucket(k.query.Start), true) }
	_ = parallel.InLanes(1, seeks, laneOf, func(k *seek) error { // each keeps its error until the scan gets there
		p := pieces.Get().(*piece)
		defer p.release()
		k.items, k.rest, k.err = p.read(ctx, s, k.query)
		k.items = slices.Clone(k.items)
		return nil
	})
}

// streamLabels is Stream for n queries in a row, each within one label.
func (s *Source) streamLabels(ctx context.Context, n int, query func(i int) Query, visit func(Item) bool) error {
	lanes := s.seekLanes()
	for i, group := 0, lanes; i < n; {
		if lanes < 2 || i < shortSeeks {
			if more, err := s.Stream(ctx, query(i), visit); !more {
				return err
			}
			i++
			continue
		}
		seeks, share := make([]*seek, min(group, n-i)), max(s.LargestPiece()/group, 1)
		for j := range seeks {
			seeks[j] = &seek{query: query(i + j)}
			seeks[j].query.budget, seeks[j].query.MaxValue = share, min(seeks[j].query.MaxValue, share)
		}
		s.seekAll(ctx, seeks)
		// Groups grow as long as their labels fit.
		if slices.ContainsFunc(seeks, func(k *seek) bool { return !record.Empty(k.rest) }) {
			group = max(group/2, lanes)
		} else {
			group = min(2*group, seeksPerLane*lanes)
		}
		for _, k := range seeks {
			if more, err := s.streamFrom(ctx, k, query(i), visit); !more {
				return err
			}
			i++
		}
	}
	return nil
}

// streamFrom is Stream for a query whose start a seek has read.
func (s *Source) streamFrom(ctx context.Context, k *seek, q Query, visit func(Item) bool) (finished bool, err error) {
	if k.err != nil {
		return false, k.err
	}
	if q.MaxValue < 0 || !slices.ContainsFunc(k.items, func(it Item) bool { return it.Value == nil }) { // else one was too large
		if more, err := s.visitAll(ctx, k.items, visit); !more || record.Empty(k.rest) {
			return more, err
		}
		q.Range = k.rest
	}
	return s.Stream(ctx, q, visit)
}
