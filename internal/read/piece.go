package read

import (
	"bytes"
	"context"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// An Item is a stored key and the user's value. The caller owns both.
type Item struct {
	Key []byte
	// Value is nil if it was larger than the query allows.
	Value   []byte
	deleted bool
}

// A Query asks for the next piece of a scan.
type Query struct {
	backend.Range     // with both bounds
	Budget        int // about how many bytes to return; at least one record is read
	MaxValue      int // larger values are checked, but left out
	// Buffers, if set, saves allocations. The list of items is then valid only until the next piece.
	Buffers *Buffers
}

// Buffers is the memory that the pieces of a scan reuse.
type Buffers struct {
	items, run, spare []Item
	longest           int // that any of them has been
	arena             record.Arena
}

// Release drops what the buffers refer to, so that they can be kept for another scan.
func (b *Buffers) Release() {
	for _, list := range [][]Item{b.items, b.run, b.spare} {
		clear(list[:min(b.longest, cap(list))])
	}
	b.longest = 0
	b.arena = record.Arena{}
}

// readPiece returns the first records in q's range, and the query for the rest if there
// may be more. The tables, newest first, hide what the buckets hold. They are read
// first, so a write that a checkpoint takes out of them is found in its bucket.
func readPiece(ctx context.Context, set *buckets.Set, q Query, tables []*pending.Table) (items []Item, rest Query, more bool, err error) {
	v := set.HoldView()
	defer set.ReleaseView()
	p := piece{Query: q, tables: tables}
	if p.Buffers == nil {
		p.Buffers = &Buffers{}
	}
	p.Buffers.items = p.Buffers.items[:0]

	// Start with the holders of the first label: if that fills the piece, no
	// other bucket need be asked.
	first := record.Label(q.Start)
	if q.Reverse {
		first = lastLabel(q.End)
	}
	serials, share := v.Routing.Holders(first), q.Budget
	if !p.oneLabel() {
		share /= len(v.Buckets)
	}
	for _, table := range tables {
		if err := p.add(ctx, table, q.Budget, nil, nil); err != nil {
			return nil, q, false, err
		}
	}
	holders := len(serials)
	for i := 0; i < len(serials) && (i < holders || !p.oneLabel()); i++ {
		serial := serials[i]
		if b := v.Buckets[serial]; b != nil {
			if err := p.add(ctx, b, share, b, v.Routing.In(serial)); err != nil {
				return nil, q, false, err
			}
		}
		if i == holders-1 && !p.oneLabel() {
			for other := range v.Buckets {
				if !slices.Contains(serials[:holders], other) {
					serials = append(serials, other)
				}
			}
		}
	}
	if rest = q; p.last != nil {
		rest.Range = q.After(p.last)
	}
	return slices.DeleteFunc(p.Buffers.items, func(it Item) bool { return it.deleted }), rest, p.last != nil, nil
}

// A piece merges sorted sources. Whenever one is cut off by its budget, the
// range shrinks to end there, so the piece is always complete for its range.
type piece struct {
	Query
	tables []*pending.Table
	last   []byte // the key at which the range was cut, if it was
}

type scanner interface {
	Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error
}

const itemOverhead = 56

// add merges a source in, below those already added. For a bucket, it checks
// each record, and keeps those that are routed there.
func (p *piece) add(ctx context.Context, source scanner, budget int, b *bucket.Bucket, routed func([]byte) bool) error {
	var damaged error
	var cut []byte
	buf := p.Buffers
	buf.run = buf.run[:0]
	err := source.Scan(ctx, p.Range, func(key, value []byte) bool {
		if b != nil && !record.Intact(key, value) {
			if !p.hidden(key) {
				damaged = b.Damaged(key)
			}
			return damaged == nil
		}
		if b != nil && !routed(key) {
			return true
		}
		it := Item{Key: buf.arena.Copy(key), deleted: value == nil}
		if value != nil && len(value)-record.SumSize <= p.MaxValue {
			it.Value = buf.arena.Copy(record.UserValue(value))
		}
		buf.run = append(buf.run, it)
		if budget -= it.size(); budget <= 0 {
			cut = it.Key
		}
		return cut == nil
	})
	if buf.longest = max(buf.longest, len(buf.items)+len(buf.run)); err != nil {
		return err
	}
	if damaged != nil {
		return damaged
	}
	p.merge(cut)
	return nil
}

func (it *Item) size() int { return len(it.Key) + len(it.Value) + itemOverhead }

func (p *piece) hidden(key []byte) bool {
	return slices.ContainsFunc(p.tables, func(t *pending.Table) bool { _, found := t.Lookup(key); return found })
}

func (p *piece) order(a, b []byte) int {
	if p.Reverse {
		return bytes.Compare(b, a)
	}
	return bytes.Compare(a, b)
}

// merge adds the buffers' run, which ends at cut if that is set, and keeps the piece within twice its budget.
func (p *piece) merge(cut []byte) {
	switch buf := p.Buffers; {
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
			if order <= 0 {
				merged, held = append(merged, held[0]), held[1:]
			} else {
				merged = append(merged, run[0])
			}
			if order >= 0 {
				run = run[1:]
			}
			newest := &merged[len(merged)-1]
			if size += newest.size(); size > 2*p.Budget {
				cut = newest.Key
				break
			}
		}
		buf.items, buf.spare = merged, buf.items
	}
	if cut == nil {
		return
	}
	if p.last = cut; p.Reverse {
		p.Start = cut
	} else {
		p.End = p.After(cut).Start
	}
}

func (p *piece) oneLabel() bool { return record.Label(p.Start) >= lastLabel(p.End) }

// lastLabel returns the highest label that a range with this end can hold.
func lastLabel(end []byte) shard.Label {
	if label := record.Label(end); len(end) > record.LabelSize || label == 0 {
		return label
	}
	return record.Label(end) - 1
}
