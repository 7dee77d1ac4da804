package mover

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// A Request is a move as a caller asks for it.
type Request struct {
	rebalance.Move
	rebalance.Options
	Mandate *Mandate // nil unless a policy asks

	only    uint64   // if not 0, the number of the only move that it may resume
	weighed *balance // what weigh has found
}

// intent is what a request means for a store in a given state.
type intent int

const (
	nothing intent = iota // it is done already
	carryOn               // it is the unfinished move
	begin
)

// normalize puts a request in the form that a manifest holds.
func (r Request) normalize(places *locator.Resolver) (_ Request, err error) {
	r.IDs = slices.Compact(slices.Sorted(slices.Values(r.IDs)))
	r.Weights = slices.Clone(r.Weights)
	counted := r.Kind == rebalance.Expand || r.Kind == rebalance.Resize
	named := r.Kind == rebalance.Drain || r.Kind == rebalance.Relocate || r.Kind == rebalance.Compact
	switch {
	case r.Rate < 0:
		return r, fmt.Errorf("a rate of %d: give bytes a second, or rebalance.Unlimited for no limit", r.Rate)
	case len(r.Weights) > 0 && r.Kind != rebalance.Resize:
		return r, errors.New("only a resize takes weights")
	case r.Fresh && r.Kind != rebalance.Expand:
		return r, errors.New("only an expand goes onto a fresh set of buckets; to replace them all, relocate or compact")
	case r.Buckets != 0 && !counted:
		return r, errors.New("only an expand or a resize takes a number of buckets")
	case len(r.IDs) > 0 && !named:
		return r, errors.New("only a drain, relocate or compact takes bucket IDs")
	case len(r.Weights) == 0:
		r.Weights = nil
	}
	r.Locations, err = places.Stored(r.Locations)
	return r, err
}

// continues reports whether r asks for the move under way. Options left out match any.
func (r Request) continues(move *manifest.Move) bool {
	was := move.Request
	return r.Kind == rebalance.Resume || (r.Kind == was.Kind && r.Buckets == was.Buckets && slices.Equal(r.IDs, was.IDs) && r.agrees(move))
}

// agrees reports whether a move has all the options that r gives, apart from the rate.
func (r Request) agrees(move *manifest.Move) bool {
	o := move.Options
	return (r.Engine == "" || r.Engine == o.Engine) && (r.Locations == nil || slices.Equal(r.Locations, o.Locations)) &&
		(!r.Fresh || o.Fresh) && (r.Weights == nil || slices.Equal(r.Weights, o.Weights))
}

// done reports whether a move that can happen only once has happened.
func (r Request) done(m *manifest.Manifest) bool {
	switch r.Kind {
	case rebalance.Spread:
		return m.Layout.Rule != layout.Window
	case rebalance.Expand:
		return r.Buckets == m.Expanded && r.Buckets == len(m.Target().Buckets)
	case rebalance.Drain:
		// An unfinished move may be giving the ID to a new bucket.
		reused := slices.ContainsFunc(m.InUse(), func(serial int) bool { return slices.Contains(r.IDs, m.Bucket(serial).ID) })
		return len(r.IDs) > 0 && !reused && !slices.ContainsFunc(r.IDs, func(id int) bool { return !slices.Contains(m.Drained, id) })
	default:
		return false
	}
}

// A designer works out where a request takes a store.
type designer struct {
	Request
	places *locator.Resolver
	m      *manifest.Manifest // a clone, which gains the new buckets and the move
	span   layout.Span
	to     manifest.Layout
	made   int      // new buckets so far
	left   []string // places that the store has left
}

// design returns what r means for m and, unless that is nothing, the manifest with
// the move in it. Cursors are those of m's move, and next is the next record ID.
func design(places *locator.Resolver, m *manifest.Manifest, cursors map[int][]byte, next shard.Label, r Request) (intent, *manifest.Manifest, error) {
	switch {
	case m.Move != nil && (r.Kind == rebalance.Resume || r.Kind == rebalance.Abort) && !r.agrees(m.Move):
		return nothing, nil, fmt.Errorf("the unfinished move (%s) keeps the engine and locations that it began with: leave them out; to change them, abort it and begin again", m.Move.Request)
	case m.Move != nil && r.continues(m.Move):
		return carryOn, m, nil
	case r.done(m), m.Move == nil && (r.Kind == rebalance.Resume || r.Kind == rebalance.Abort):
		return nothing, m, nil
	case m.Move != nil && m.Move.Policy != nil && r.Kind != rebalance.Abort:
		return nothing, nil, behindPolicy(places, m, r)
	case m.Move != nil && r.Kind != rebalance.Abort:
		return nothing, nil, fmt.Errorf("%w (%s): resume it, or abort it, before you %s", rebalance.ErrUnfinished, m.Move.Request, r.Move)
	}
	d := &designer{Request: r, places: places, m: m.Clone(), span: m.Shape.Span(next), to: m.Layout}
	d.to.Buckets = slices.Clone(d.to.Buckets)
	move := &manifest.Move{Number: m.Moves + 1, Request: r.Move, Options: r.Options, End: record.EndLabel}
	move.Options.Rate, move.Options.Progress = limitOf(r.Rate), nil
	if r.Mandate != nil {
		move.Policy = &r.Mandate.Policy
	}
	if r.weighed != nil {
		move.Oversized = r.weighed.oversized
	}
	if m.Shape.Records {
		move.End = next
	}
	if was := m.Move; was != nil {
		move.Options = was.Options
		move.Options.Rate = limitOf(cmp.Or(r.Rate, was.Options.Rate))
		move.Undone = &manifest.Undone{To: was.To.Layout, End: was.End, Cursors: cursors}
		move.Sources = was.To.Sources(d.span, &d.to.Layout)
	} else if changed, err := d.layOut(); err != nil || !changed {
		return nothing, m, err
	} else {
		move.Sources = m.Layout.Sources(d.span, &d.to.Layout)
	}
	move.Sources = slices.DeleteFunc(slices.Clone(move.Sources), func(serial int) bool { return m.Bucket(serial).Commit == 0 })
	move.To = d.to
	d.m.Move, d.m.Moves = move, move.Number
	return begin, d.m, nil
}

// layOut sets d.to, and reports whether that differs from the present layout.
func (d *designer) layOut() (changed bool, err error) {
	d.avoid(leftEarlier(d.m))
	if changed, err = d.deal(); err != nil || !changed {
		return false, err
	}
	return true, d.leaveBehind()
}

// deal gives the target its buckets, and deals the labels to them.
func (d *designer) deal() (changed bool, err error) {
	count, most := len(d.to.Buckets), manifest.MaxBuckets
	if !d.m.Shape.Records {
		most = min(most, d.m.Shape.Tokens)
	}
	switch d.Kind {
	case rebalance.Spread:
		d.to.Rule = layout.Modulo
		return true, d.fill(count)
	case rebalance.Expand:
		if d.Buckets <= count || d.Buckets > most {
			return false, fmt.Errorf("cannot expand %d buckets to %d: use more than %d and at most %d, or resize", count, d.Buckets, count, most)
		}
		d.to.Layout = layout.Layout{Rule: layout.Modulo, Buckets: d.to.Buckets}
		if d.Fresh {
			d.to.Buckets = nil
			d.adoptDefaults()
		}
		return true, d.fill(d.Buckets)
	case rebalance.Resize:
		if d.Buckets < 1 || d.Buckets > most {
			return false, fmt.Errorf("cannot resize to %d buckets: use 1 to %d", d.Buckets, most)
		}
		if d.Weights != nil {
			if err := layout.CheckWeights(d.Weights, d.Buckets); err != nil {
				return false, err
			}
		}
		// Buckets outside the window go first, then the last.
		for slot := count - 1; slot >= 0 && len(d.to.Buckets) > d.Buckets; slot-- {
			if !inUse(&d.m.Shape, &d.to.Layout, slot) {
				d.to.Buckets = slices.Delete(d.to.Buckets, slot, slot+1)
			}
		}
		d.to.Buckets = d.to.Buckets[:min(len(d.to.Buckets), d.Buckets)]
		return d.resize(d.Buckets, d.Weights)
	case rebalance.Balance:
		return d.balance()
	case rebalance.Drain:
		return d.drain()
	case rebalance.Relocate, rebalance.Compact:
		return d.replace()
	default:
		return false, fmt.Errorf("unknown move %q: use spread, expand, resize, balance, drain, relocate, compact, resume or abort", d.Kind)
	}
}

// adoptDefaults sends later buckets where a move sends all the present ones.
func (d *designer) adoptDefaults() {
	if d.to.Engine = buckets.FolderEngine(d.Engine, d.to.Engine); d.Locations != nil {
		d.to.Places = d.Locations
	}
}

// fill grows the target to n slots. It also places anew the buckets outside the window.
// They hold nothing, although an aborted move may have created them.
func (d *designer) fill(n int) error {
	id := 0
	for _, serial := range d.to.Buckets {
		id = max(id, d.m.Bucket(serial).ID+1)
	}
	added := d.added()
	for slot := range n {
		var err error
		if slot == len(d.to.Buckets) {
			d.to.Buckets = append(d.to.Buckets, -1)
			place := d.emptiest(slot, buckets.RoundRobin(d.to.Places, slot), added)
			err = d.renew(slot, manifest.Bucket{ID: id, Engine: d.to.Engine, Place: place}, true)
			id++
		} else if entry := *d.m.Bucket(d.to.Buckets[slot]); d.outsideWindow(entry.Serial) {
			usual := entry.Place
			if entry.Place = d.emptiest(slot, usual, added); entry.Place != usual {
				entry.Commit = 0 // it has nothing at its new place
			}
			err = d.renew(slot, entry, entry.Place != usual)
		}
		if err != nil {
			return err
		}
	}
	d.adopt(added)
	return nil
}

func (d *designer) outsideWindow(serial int) bool {
	from := &d.m.Layout.Layout
	return from.Rule == layout.Window && !inUse(&d.m.Shape, from, slices.Index(from.Buckets, serial))
}

// renew gives a slot a new bucket like old, but for the engine and locations asked
// for. If they make no difference, it does so only when forced.
func (d *designer) renew(slot int, old manifest.Bucket, force bool) error {
	stored := old.Place
	if d.Locations != nil {
		stored = buckets.RoundRobin(d.Locations, d.made)
	} else if slices.Contains(d.left, stored) {
		stored = buckets.RoundRobin(d.to.Places, slot)
	}
	d.made++
	entry, err := buckets.Place(d.places, stored, d.Engine, buckets.FolderEngine(old.Engine, d.to.Engine))
	if err == nil && d.Engine != "" && d.Locations == nil && entry.Engine != d.Engine {
		err = fmt.Errorf("engine %s cannot keep bucket %d at %s: give a folder as its location", d.Engine, old.ID, d.places.Resolve(stored))
	}
	if err == nil && (force || entry.Engine != old.Engine || entry.Place != old.Place) {
		if d.Locations == nil && old.Commit != 0 && stored == old.Place { // the data stays on its disk
			entry.Place = placement.RealPlace(d.places, d.m.Shape.ID, old)
		}
		d.to.Buckets[slot] = buckets.AddBucket(d.m, old.ID, entry)
	}
	return err
}

// resize deals the labels to n slots with the fewest moves.
func (d *designer) resize(n int, weights []float64) (changed bool, err error) {
	if err := d.fill(n); err != nil {
		return false, err
	}
	from, ring := &d.m.Layout.Layout, d.span.Ring
	if d.m.Shape.Records && from.Rule == layout.Window && from.Period(ring) > manifest.MaxTokens {
		return false, fmt.Errorf("records in a window of %d of %d buckets must be spread before a %s", ring.Window, ring.Buckets, d.Kind)
	}
	span := d.m.DealSpan(n)
	d.to.Layout = from.Resize(span, d.to.Buckets, weights)
	return len(from.Sources(span, &d.to.Layout)) > 0 || !slices.Equal(from.Buckets, d.to.Buckets) || !slices.Equal(from.Weights, weights), nil
}

// named reports whether the request means the bucket in a slot. No IDs means all.
func (d *designer) named(slot int) bool {
	return len(d.IDs) == 0 || slices.Contains(d.IDs, d.m.Bucket(d.m.Layout.Buckets[slot]).ID)
}

func (d *designer) checkIDs() error {
	var ids []int
	for _, serial := range d.to.Buckets {
		ids = append(ids, d.m.Bucket(serial).ID)
	}
	for _, id := range d.IDs {
		if !slices.Contains(ids, id) {
			return fmt.Errorf("there is no bucket %d: use one of %v", id, ids)
		}
	}
	return nil
}

func (d *designer) drain() (changed bool, err error) {
	if err := d.checkIDs(); err != nil {
		return false, err
	}
	var weights []float64
	d.to.Buckets = nil
	for slot, serial := range d.m.Layout.Buckets {
		if !d.named(slot) {
			if d.to.Buckets = append(d.to.Buckets, serial); d.to.Weights != nil {
				weights = append(weights, d.to.Weights[slot])
			}
		}
	}
	if len(d.to.Buckets) == 0 {
		return false, errors.New("name the buckets to drain, and leave at least one")
	}
	return d.resize(len(d.to.Buckets), weights)
}

// replace keeps the deal, and puts new buckets in the named slots.
func (d *designer) replace() (changed bool, err error) {
	compact := d.Kind == rebalance.Compact
	if !compact && d.Engine == "" && d.Locations == nil {
		return false, errors.New("say where to relocate to: give an engine, locations or both")
	}
	if err := d.checkIDs(); err != nil {
		return false, err
	}
	for slot, serial := range d.m.Layout.Buckets {
		if entry := *d.m.Bucket(serial); d.named(slot) {
			err = cmp.Or(err, d.renew(slot, entry, compact && entry.Commit != 0))
		}
	}
	if len(d.IDs) == 0 {
		d.adoptDefaults()
	}
	return !slices.Equal(d.to.Buckets, d.m.Layout.Buckets), err
}
