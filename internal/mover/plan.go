package mover

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/rebalance"
)

// A survey is what a move has left to do, as counted or as forecast.
type survey struct {
	manifest  *manifest.Manifest
	total     record.Tally
	transfers map[[2]int]record.Tally // by source and destination
	tooLarge  error                   // about a record that its destination cannot hold
}

// survey reads the keys and sizes of what a move has left to do, and of that alone.
func (m *Mover) survey(ctx context.Context, next *manifest.Manifest, cursors map[int][]byte, hurry bool) (*survey, error) {
	s := &survey{manifest: next, transfers: map[[2]int]record.Tally{}}
	if next.Move == nil {
		return s, nil
	}
	routing, open := next.Routing(cursors), m.set.View().Buckets
	smallest := m.set.View().Limits
	var mu sync.Mutex
	err := m.set.View().Each(next.Move.Sources, hurry, func(source int) (err error) {
		b := open[source]
		if b == nil { // another call has finished the move
			return nil
		}
		var tooLarge error
		var run record.Tally // consecutive records mostly share their destination
		runTarget, sent := -1, map[int]record.Tally{}
		for cursor := cursors[source]; err == nil && !bytes.Equal(cursor, layout.Done); {
			cursor, err = walkLeaving(ctx, routing, b, source, cursor, func(key, value []byte, target int, _ bool) bool {
				if target != runTarget {
					sent[runTarget] = sent[runTarget].Plus(run)
					run, runTarget = record.Tally{}, target
				}
				run.Keys++
				keySize, valueSize := record.Sizes(key, value)
				run.Bytes += int64(keySize + valueSize)
				if len(key) > smallest.Key || len(value) > smallest.Value {
					tooLarge = cmp.Or(tooLarge, checkFit(open[target], key, value))
				}
				return true
			})
		}
		if m.set.View().Buckets[source] == nil {
			err = nil // likewise
		}
		sent[runTarget] = sent[runTarget].Plus(run)
		delete(sent, -1)
		mu.Lock()
		defer mu.Unlock()
		s.tooLarge = cmp.Or(s.tooLarge, tooLarge)
		for target, t := range sent {
			s.transfers[[2]int{source, target}], s.total = t, s.total.Plus(t)
		}
		return err
	})
	return s, err
}

// checkFit returns an error if a record is too large for a bucket, which may not exist yet.
func checkFit(b *bucket.Bucket, key, value []byte) error {
	if b == nil {
		return nil
	}
	_, valueSize := record.Sizes(key, value) // every engine has room to spare for an expiry
	if l := b.Limits(); len(key) > l.Key || valueSize+record.SumSize > l.Value {
		return b.Wrap(fmt.Errorf("%s is %w for it: it takes keys up to %d bytes and values up to %d; shrink the record or choose another engine",
			record.Describe(key), backend.ErrTooLarge, l.Key-record.LabelSize, l.Value-record.SumSize))
	}
	return nil
}

// admit refuses a move that could not finish. The backlog holds the writes that a
// checkpoint has failed to put in the buckets, and which the survey has not seen.
func (m *Mover) admit(ctx context.Context, s *survey, backlog []pending.View) error {
	routing, open := s.manifest.Routing(nil), m.set.View().Buckets
	for _, table := range backlog {
		for _, op := range table.Ops() {
			if pair := [2]int{routing.Origin(op.Key, routing.Keyspace.Label(op.Key)), routing.Target(routing.Keyspace.Label(op.Key))}; op.Value != nil && pair[0] != pair[1] {
				s.transfers[pair] = s.transfers[pair].Plus(record.TallyOf(op.Key, op.Value))
				s.tooLarge = cmp.Or(s.tooLarge, checkFit(open[pair[1]], op.Key, op.Value))
			}
		}
	}
	for _, space := range m.needs(ctx, s) {
		if space.Free >= 0 && space.Free < space.Needed {
			return fmt.Errorf("%w: the move needs about %d MiB at %s, which has %d MiB free; free some, or give other locations",
				backend.ErrNoSpace, space.Needed>>20+1, space.Location, space.Free>>20)
		}
	}
	return s.tooLarge
}

func (s *survey) pairs() [][2]int {
	return slices.SortedFunc(maps.Keys(s.transfers), func(a, b [2]int) int { return slices.Compare(a[:], b[:]) })
}

// Plan says what Move would do.
func (m *Mover) Plan(ctx context.Context, r Request) (plan rebalance.Plan, err error) {
	if r, err = r.normalize(m.set.Config().Places); err != nil {
		return plan, err
	}
	for err = ErrOutdated; errors.Is(err, ErrOutdated); {
		if r.weighed, err = m.weigh(ctx, r, false); err == nil {
			plan, err = m.plan(ctx, r)
		}
	}
	return plan, err
}

func (m *Mover) plan(ctx context.Context, r Request) (plan rebalance.Plan, err error) {
	var what intent
	var next *manifest.Manifest
	var cursors map[int][]byte
	var tallies map[int]record.Tally
	if err := m.set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		cursors = w.Cursors()
		if what, next, err = design(m.set.Config().Places, w.Manifest(), cursors, m.writes.Next(), r); what == begin {
			cursors = nil
		}
		tallies, _ = w.Tallies(ctx, m.writes.Pending()) // the survey reports a source that cannot be read
		return err
	}); err != nil {
		return plan, err
	}
	plan = rebalance.Plan{Move: r.Move, Transfers: []rebalance.Transfer{}}
	if what == nothing && next.Move != nil {
		next = next.Clone()
		next.Move = nil
	} else if what == carryOn {
		plan.Move, plan.Oversized = cloneMove(next.Move.Request), next.Move.Oversized
	} else if r.weighed != nil {
		plan.Oversized = r.weighed.oversized
	}
	s, err := m.survey(ctx, next, cursors, false)
	if err != nil {
		return plan, err
	}
	plan.Keys, plan.Bytes, plan.Space = s.total.Keys, s.total.Bytes, m.needs(ctx, s)
	for _, pair := range s.pairs() {
		t := s.transfers[pair]
		tallies[pair[0]], tallies[pair[1]] = tallies[pair[0]].Minus(t), tallies[pair[1]].Plus(t)
		plan.Transfers = append(plan.Transfers, rebalance.Transfer{From: next.Bucket(pair[0]).ID, To: next.Bucket(pair[1]).ID, Keys: t.Keys, Bytes: t.Bytes})
	}
	plan.After = m.set.Config().Describe(next, m.writes.Next(), tallies, nil)[:len(next.Target().Buckets)]
	if what == begin && r.Kind == rebalance.Expand {
		// A resize can be impossible where an expand is not. Then there is nothing to compare.
		if other, err := m.Plan(ctx, Request{Move: rebalance.Move{Kind: rebalance.Resize, Buckets: r.Buckets}}); err == nil {
			plan.Resize = &rebalance.Report{Keys: other.Keys, Bytes: other.Bytes}
		}
	}
	return plan, ctx.Err()
}
