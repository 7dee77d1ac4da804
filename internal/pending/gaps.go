package pending

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A deleted key stays in its table, and its record in its bucket, until the next checkpoint.
// If every scan walked over both, a queue would take quadratic time to drain. So a scan that has
// walked over some notes the *gap*: a range of stored keys in which the table, laid over all that
// is below it, has no record. Later scans jump it.
//
// A gap holds from the sequence number at which it was seen, so an older view does not use it.
// A put inside splits it. It is void after a rollback, or if the buckets gain records in any other
// way than through a table. It goes with its table.

// Gaps is a set of gaps. The zero value is empty. It is not safe for concurrent use.
type Gaps struct {
	ranges Ranges // a fragment's number is the first at which it holds
	room   int64  // in bytes; the set starts afresh once that is used up
}

// longestChain bounds the touching gaps that one scan has to jump.
const longestChain = 32

// Skip returns a range without the gaps at its front that hold at a sequence number.
func (g *Gaps) Skip(r backend.Range, seq uint64) backend.Range { return g.ranges.skip(r, seq) }

// Note adds a copy of a gap that was seen at a sequence number above 0, when newest was the last
// one given out. The set keeps within about budget bytes.
func (g *Gaps) Note(r backend.Range, seq, newest uint64, budget int64) {
	if record.Empty(r) {
		return
	}
	if g.spend(r); g.ranges.Empty() {
		g.room = budget
	}
	r = backend.Range{Start: bytes.Clone(r.Start), End: bytes.Clone(r.End)}
	g.ranges.add(r, seq)

	// Two gaps that touch can become one, which holds from the later number. A view from between the
	// two numbers then has to walk both. So they are joined only once that span is short for its age: few
	// are left to jump, and no view walks much more than has been written since it was taken.
	// An old view joins none that it could not use itself, or each of many such views would walk it all again.
	chain := g.chain(fragment{r, seq, seq})
	last := chain[0]
	for _, next := range chain[1:] {
		both := fragment{backend.Range{Start: last.Start, End: next.End}, max(last.seq, next.seq), min(last.since, next.since)}
		short := both.seq <= seq && both.seq-both.since <= 8*(newest-both.seq)
		if last = next; short || len(chain) > longestChain {
			g.ranges.set(both)
			last = both
		}
	}
}

// chain returns a gap and those that it touches, directly or not, in ascending order.
func (g *Gaps) chain(middle fragment) (chain []fragment) {
	chain = append(chain, middle)
	for f := g.ranges.reaching(middle.Start); f.seq != 0; f = g.ranges.reaching(f.Start) {
		chain = append(chain, f)
	}
	slices.Reverse(chain)
	for f := g.ranges.covering(middle.End); f.seq != 0; f = g.ranges.covering(f.End) {
		chain = append(chain, f)
	}
	return chain
}

// fill splits the gap that a put falls into. It keeps the key's bytes.
func (g *Gaps) fill(key []byte) {
	if g.ranges.Covers(key) {
		only := backend.Range{Start: key, End: backend.Range{}.After(key).Start}
		g.ranges.remove(only)
		g.spend(only)
	}
}

func (g *Gaps) spend(r backend.Range) {
	if g.room -= Size(backend.Op{Key: r.Start, Value: r.End}); g.room < 0 {
		*g = Gaps{}
	}
}

// SkipGaps returns a range of stored keys, with both bounds, without the gaps at its front.
func (v View) SkipGaps(r backend.Range) backend.Range {
	if v.table == nil || !v.table.hasGaps.Load() {
		return r
	}
	v.table.mu.RLock()
	defer v.table.mu.RUnlock()
	return v.table.gaps.Skip(r, v.Seq)
}

// NoteGap notes that a range of stored keys, with both bounds, had no record in the view and all
// below it. What lies beyond a write since then, in the range's direction, is left out.
func (v View) NoteGap(r backend.Range, budget int64) {
	t := v.table
	if t == nil || v.Seq == 0 || v.Seq < t.base || record.Empty(r) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if v.forgotten != t.forgotten.Load() {
		return
	}
	newest := t.last.Load()
	if newest > v.Seq {
		walk(t.items, r, func(it item) bool {
			if it.seq > v.Seq {
				r = record.Before(r, it.Key)
			}
			return it.seq <= v.Seq
		})
	}
	t.gaps.Note(r, v.Seq, max(newest, v.Seq), budget)
	t.hasGaps.Store(true)
}

// ForgetGaps must follow when records come into the buckets in another way than through a table.
// It also voids what the scans under way have seen.
func (t *Table) ForgetGaps() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forgetGaps()
}

func (t *Table) forgetGaps() {
	t.gaps = Gaps{}
	t.hasGaps.Store(false)
	t.forgotten.Add(1)
}
