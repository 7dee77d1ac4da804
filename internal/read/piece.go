package read

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// A Query asks for the records in a range of stored keys.
type Query struct {
	backend.Range     // with both bounds
	MaxValue      int // larger values are checked, but left out
	// Stored asks for values as they are stored, with their expiry and checksum.
	Stored bool
	// FirstPiece, if set, is about how many bytes to read before the first record is visited.
	FirstPiece int

	budget int // about how many bytes the next piece holds; at least one record is read
	// buffers, if set, saves allocations. A piece's list of items is then valid only until the next.
	buffers *buffers
}

// buffers is the memory that the pieces of a scan reuse.
type buffers struct {
	items, run, spare []Item
	longest           int // that any of them has been
	arena             record.Arena
}

// release drops what the buffers refer to, so that they can be kept for another scan.
func (b *buffers) release() {
	for _, list := range [][]Item{b.items, b.run, b.spare} {
		clear(list[:min(b.longest, cap(list))])
	}
	b.longest = 0
	b.arena = record.Arena{}
}

// piece returns the first records in q's range, expired ones too, and the query for
// the rest if there may be more. The pending tables are read first, so a write that a
// checkpoint takes out of them is found in its bucket. A snapshot's before-images are read
// last, so a value that a checkpoint has replaced in its bucket is found among them.
func (s *Source) piece(ctx context.Context, q Query) (items []Item, rest Query, more bool, err error) {
	if err := s.Usable(ctx); err != nil || record.Empty(q.Range) {
		return nil, q, false, err
	}
	p := &piece{Query: q}
	if p.buffers == nil {
		p.buffers = &buffers{}
	}
	p.buffers.items = p.buffers.items[:0]
	views := s.views(p.viewSpace[:0])
	for i := 0; i < len(views) && err == nil; i++ {
		p.above = views[:i]
		err = views[i].Scan(ctx, p.Range, p.begin(q.budget))
		p.merge(false)
	}
	if p.above = views; err == nil {
		err = p.addBuckets(ctx, s.Buckets)
	}
	if err == nil && s.snapshot != nil {
		err = s.snapshot.overridePiece(p)
	}
	if err = s.check(pending.Latest, err); err != nil {
		return nil, q, false, err
	}
	if rest = q; p.last != nil {
		rest.Range = q.After(p.last)
	}
	if items = p.buffers.items; p.hasDeleted {
		items = slices.DeleteFunc(items, func(it Item) bool { return it.deleted })
	}
	return items, rest, p.last != nil, nil
}

// A piece merges sorted runs. Whenever one is cut off by its budget, the
// range shrinks to end there, so the piece is always complete for its range.
type piece struct {
	Query
	last       []byte // the key at which the range was cut, if it was
	hasDeleted bool

	above     []pending.View // the tables that lie over the run that is being read
	viewSpace [3]pending.View
	room      int    // what is left of the run's budget
	cut       []byte // the key at which the run was cut off, if it was
}

const itemOverhead = 64

// begin starts a run, and returns the function that takes its records.
func (p *piece) begin(budget int) func(key, stored []byte) bool {
	p.buffers.run, p.room, p.cut = p.buffers.run[:0], budget, nil
	return p.take
}

// take adds an intact record, or a delete, to the run. It reports whether there is room for more.
func (p *piece) take(key, stored []byte) bool {
	buf := p.buffers
	buf.run = append(buf.run, Item{deleted: stored == nil})
	it := &buf.run[len(buf.run)-1]
	for i := range p.above {
		it.deleted = it.deleted || p.above[i].Deleted.Covers(record.UserKey(key))
	}
	if it.Key = buf.arena.Copy(key); it.deleted {
		p.hasDeleted = true
	} else {
		var value []byte
		if value, it.Expires = record.Split(key, stored); p.Stored {
			it.Value = buf.arena.Copy(stored)
		} else if len(value) <= p.MaxValue {
			it.Value = buf.arena.Copy(value)
		}
	}
	if p.room -= it.size(); p.room <= 0 {
		p.cut = it.Key
	}
	return p.cut == nil
}

// addBuckets merges in the buckets that can hold keys of the range.
func (p *piece) addBuckets(ctx context.Context, set *buckets.Set) error {
	v := set.HoldView()
	defer set.ReleaseView()
	keyspace := &v.Routing.Keyspace
	if label, one := keyspace.OnlyLabel(p.Range); one {
		return p.addEach(ctx, v, v.Routing.Holders(label), p.budget)
	}
	share := p.budget / len(v.Serials)
	if keyspace.Ordered {
		if merged, err := p.addMerged(ctx, v); merged {
			return err
		}
		return p.addEach(ctx, v, v.Serials, share)
	}
	// Start with the holders of the first label: if that fills the piece, no other bucket need be asked.
	first := record.Label(p.Start)
	if p.Reverse {
		first = record.LastLabel(p.End)
	}
	holders := v.Routing.Holders(first)
	err := p.addEach(ctx, v, holders, share)
	for i, serial := range v.Serials {
		if _, one := keyspace.OnlyLabel(p.Range); one || err != nil {
			break
		}
		if !slices.Contains(holders, serial) {
			err = p.addEach(ctx, v, v.Serials[i:i+1], share)
		}
	}
	return err
}

// addEach merges in a run from each of some buckets.
func (p *piece) addEach(ctx context.Context, v *buckets.View, serials []int, budget int) error {
	for _, serial := range serials {
		b, keys := v.Buckets[serial], p.unhidden()
		if b == nil || record.Empty(keys) {
			continue
		}
		var damaged error
		p.begin(budget)
		routed := v.Routing.In(serial)
		err := b.Scan(ctx, keys, func(key, stored []byte) bool {
			if !record.Intact(key, stored) {
				damaged = p.damage(b, key)
				return damaged == nil
			}
			return !routed(key) || p.take(key, stored)
		})
		if p.merge(false); err != nil || damaged != nil {
			return cmp.Or(err, damaged)
		}
	}
	return nil
}

// unhidden returns the range without the start that pending range deletes hide. That
// spares a scan what a large one has covered, until a checkpoint carries it out.
func (p *piece) unhidden() backend.Range {
	label := record.Label(p.Start)
	keys := p.Range
	for _, v := range p.above {
		if !v.Deleted.Empty() && label == record.LastLabel(p.End) && !record.Empty(keys) {
			keys = record.Within(label, v.Deleted.Skip(record.UserRange(keys)))
		}
	}
	return keys
}

// damage returns the error for a damaged record, unless a pending write hides it.
func (p *piece) damage(b *bucket.Bucket, key []byte) error {
	if slices.ContainsFunc(p.above, func(v pending.View) bool { _, seq := v.Lookup(key); return seq != 0 }) {
		return nil
	}
	return b.Damaged(key)
}

func (it *Item) size() int { return len(it.Key) + len(it.Value) + itemOverhead }

func (p *piece) order(a, b []byte) int {
	if p.Reverse {
		return bytes.Compare(b, a)
	}
	return bytes.Compare(a, b)
}

// merge ends a run, and adds it below what the piece holds, or over it. It keeps the
// piece within twice its budget.
func (p *piece) merge(over bool) {
	buf, cut := p.buffers, p.cut
	buf.longest = max(buf.longest, len(buf.items)+len(buf.run))
	switch {
	case len(buf.run) == 0:
		return
	case len(buf.items) == 0:
		buf.items, buf.run = buf.run, buf.items
	default:
		held, run, size := buf.items, buf.run, 0
		merged := slices.Grow(buf.spare[:0], len(held)+len(run))
		for len(run) > 0 || (len(held) > 0 && cut == nil) {
			order := -1
			if len(held) == 0 {
				order = 1
			} else if len(run) > 0 {
				order = p.order(held[0].Key, run[0].Key)
			}
			if order < 0 || (order == 0 && !over) {
				merged = append(merged, held[0])
			} else {
				merged = append(merged, run[0])
			}
			if order <= 0 {
				held = held[1:]
			}
			if order >= 0 {
				run = run[1:]
			}
			newest := &merged[len(merged)-1]
			if size += newest.size(); size > 2*p.budget {
				cut = newest.Key
				break
			}
		}
		buf.items, buf.spare = merged, buf.items
	}
	if cut == nil {
		return
	}
	cut = bytes.Clone(cut) // the item's key is the caller's to change
	if p.last = cut; p.Reverse {
		p.Start = cut
	} else {
		p.End = p.After(cut).Start
	}
}
