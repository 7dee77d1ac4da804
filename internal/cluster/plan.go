package cluster

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
)

// headroom is what a move leaves free on a disk, so that writes can go on.
const headroom = 8 << 20

// A survey counts what a move has left to do. It reads the keys and sizes of that alone.
type survey struct {
	manifest  *manifest.Manifest
	total     record.Tally
	transfers map[[2]int]record.Tally // by source and destination
	tooLarge  error                   // about a record that its destination cannot hold
}

func (c *Cluster) survey(ctx context.Context, m *manifest.Manifest, cursors map[int][]byte, hurry bool) (*survey, error) {
	s := &survey{manifest: m, transfers: map[[2]int]record.Tally{}}
	if m.Move == nil {
		return s, nil
	}
	routing, buckets := m.Routing(cursors), c.view.Load().buckets
	limits := map[int]backend.Limits{}
	for serial, b := range buckets {
		limits[serial] = b.Limits()
	}
	smallest := c.Limits()
	var mu sync.Mutex
	err := parallelBy(workers(hurry), m.Move.Sources, func(source int) (err error) {
		b := buckets[source]
		if b == nil { // another call has finished the move
			return nil
		}
		var tooLarge error
		var run record.Tally // consecutive records mostly share their destination
		runTarget, sent := -1, map[int]record.Tally{}
		for cursor := cursors[source]; err == nil && !bytes.Equal(cursor, layout.Done); {
			cursor, err = leaving(ctx, routing, b, source, cursor, func(key, value []byte, target int, _ bool) bool {
				if target != runTarget {
					sent[runTarget] = sent[runTarget].Plus(run)
					run, runTarget = record.Tally{}, target
				}
				run.Keys++
				run.Bytes += int64(len(key) - record.LabelSize + len(value) - record.SumSize)
				if len(key) > smallest.Key || len(value) > smallest.Value {
					if l, open := limits[target]; open && (len(key) > l.Key || len(value) > l.Value) {
						tooLarge = buckets[target].Wrap(fmt.Errorf("%s is %w for it: it takes keys up to %d bytes and values up to %d; shrink the record or choose another engine",
							record.Describe(key), backend.ErrTooLarge, l.Key-record.LabelSize, l.Value-record.SumSize))
					}
				}
				return true
			})
		}
		if c.view.Load().buckets[source] == nil {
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

// admit refuses a move that could not finish.
func (c *Cluster) admit(s *survey) error {
	for _, space := range c.space(s) {
		if space.Free >= 0 && space.Free < space.Needed {
			return fmt.Errorf("%w: the move needs about %d MiB at %s, which has %d MiB free; free some, or give other locations",
				backend.ErrNoSpace, space.Needed>>20+1, space.Location, space.Free>>20)
		}
	}
	return s.tooLarge
}

// space adds up what each file system and server receives. Space that a source
// frees does not count, since an engine keeps it for itself.
func (c *Cluster) space(s *survey) []rebalance.Space {
	spaces := []rebalance.Space{}
	index := map[string]int{}
	for _, pair := range s.pairs() {
		at := c.Places.Resolve(s.manifest.Bucket(pair[1]).Place)
		device, free := at, int64(-1)
		if !locator.IsURL(at) {
			if found, err := disk.SpaceAt(at); err == nil {
				device, free = fmt.Sprint(found.Device), found.Free
			}
		}
		if _, seen := index[device]; !seen {
			index[device], spaces = len(spaces), append(spaces, rebalance.Space{Location: at, Needed: headroom, Free: free})
		}
		const perRecord = 40
		t := s.transfers[pair]
		spaces[index[device]].Needed += (t.Bytes + perRecord*t.Keys) * 5 / 4
	}
	return spaces
}

func (s *survey) pairs() [][2]int {
	return slices.SortedFunc(maps.Keys(s.transfers), func(a, b [2]int) int { return slices.Compare(a[:], b[:]) })
}

// Plan says what Move would do. Tables hold any writes that are not in the buckets.
func (c *Cluster) Plan(ctx context.Context, w Writes, tables func() []*pending.Table, r Request) (plan rebalance.Plan, err error) {
	if r, err = r.normalize(c.Places); err != nil {
		return plan, err
	}
	var what intent
	var next *manifest.Manifest
	var cursors map[int][]byte
	var tallies map[int]record.Tally
	if err := c.inTurn(ctx, func() (err error) {
		cursors = c.cursors()
		if what, next, err = design(c.Places, c.manifest, cursors, w.Next(), r); what == begin {
			cursors = nil
		}
		tallies, _ = c.tallies(ctx, tables()) // the survey reports a source that cannot be read
		return err
	}); err != nil {
		return plan, err
	}
	plan = rebalance.Plan{Move: r.Move, Transfers: []rebalance.Transfer{}}
	if what == nothing && next.Move != nil {
		next = next.Clone()
		next.Move = nil
	} else if what == carryOn {
		plan.Move = next.Move.Request
	}
	s, err := c.survey(ctx, next, cursors, false)
	if err != nil {
		return plan, err
	}
	plan.Keys, plan.Bytes, plan.Space = s.total.Keys, s.total.Bytes, c.space(s)
	for _, pair := range s.pairs() {
		t := s.transfers[pair]
		tallies[pair[0]], tallies[pair[1]] = tallies[pair[0]].Minus(t), tallies[pair[1]].Plus(t)
		plan.Transfers = append(plan.Transfers, rebalance.Transfer{From: next.Bucket(pair[0]).ID, To: next.Bucket(pair[1]).ID, Keys: t.Keys, Bytes: t.Bytes})
	}
	plan.After = c.describe(next, w.Next(), tallies, nil)[:len(next.Target().Buckets)]
	if what == begin && r.Kind == rebalance.Expand {
		// A resize can be impossible where an expand is not. Then there is nothing to compare.
		if other, err := c.Plan(ctx, w, tables, Request{Move: rebalance.Move{Kind: rebalance.Resize, Buckets: r.Buckets}}); err == nil {
			plan.Resize = &rebalance.Report{Keys: other.Keys, Bytes: other.Bytes}
		}
	}
	return plan, ctx.Err()
}
