package mover

// An exact survey reads all that a move will read again. Where records lie evenly under the labels,
// the sources' tallies tell enough without a read: the totals to expect, for progress, and the most
// that each place could receive, for the check of room. So a move counts its records only if they
// are few, if they may be skewed, or if it might have to be refused.

import (
	"context"
	"slices"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/rebalance"
)

// fewKeys is how many records the sources may hold for a count to cost next to nothing.
const fewKeys = 1 << 16

// forecast returns a survey of a move that has yet to begin, or nil if its records must be
// counted. The total is an estimate, and the transfers to each place are an upper bound.
// Every write must be in the buckets.
func (m *Mover) forecast(ctx context.Context, next *manifest.Manifest) *survey {
	move := next.Move
	if len(next.Shape.Separator) > 0 || move.Request.Kind == rebalance.Balance {
		return nil
	}
	held, keys := m.sourceTallies(ctx, move.Sources), int64(0)
	for _, tally := range held {
		keys += tally.Keys
	}
	if keys <= fewKeys {
		return nil
	}
	shares := next.Layout.Shares(next.Shape.Span(move.End), &move.To.Layout)
	if shares == nil {
		return nil
	}

	s := &survey{manifest: next, transfers: map[[2]int]record.Tally{}}
	for pair, share := range shares {
		if tally, isSource := held[pair[0]]; isSource {
			expected := record.Tally{Keys: int64(share * float64(tally.Keys)), Bytes: int64(share * float64(tally.Bytes))}
			s.transfers[pair], s.total = expected, s.total.Plus(expected)
		}
	}
	s.assumeTheWorst(held)
	// Twice the need leaves room for the ballast too.
	if slices.ContainsFunc(m.needs(ctx, s), func(space rebalance.Space) bool { return space.Free >= 0 && space.Free < 2*space.Needed }) {
		return nil
	}
	return s
}

// sourceTallies returns nil if a source cannot be read, or could hold a record that is too large for another bucket.
func (m *Mover) sourceTallies(ctx context.Context, sources []int) (held map[int]record.Tally) {
	_ = m.set.WithWriteLock(ctx, func(w *buckets.Writer) error { // the count reports any failure
		tallies, failures := w.Tallies(ctx, nil)
		found, smallest := map[int]record.Tally{}, w.View().Limits
		for _, serial := range sources {
			b := w.Bucket(serial)
			if b == nil || failures[serial] != nil || b.Limits().Key > smallest.Key || b.Limits().Value > smallest.Value {
				return nil
			}
			found[serial] = tallies[serial]
		}
		held = found
		return nil
	})
	return held
}

// assumeTheWorst has each source send all that it holds to every place, and engine there, that it sends anything.
func (s *survey) assumeTheWorst(held map[int]record.Tally) {
	type route struct {
		source        int
		place, engine string
	}
	taken := map[route]bool{}
	for _, pair := range s.pairs() {
		destination := s.manifest.Bucket(pair[1])
		if r := (route{pair[0], destination.Place, destination.Engine}); !taken[r] {
			s.transfers[pair], taken[r] = held[pair[0]], true
		}
	}
}
