package pending

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// These stand for a sequence number in [Table.View].
const (
	Published = math.MaxUint64 - iota
	Latest
)

// A View is a table as it was at one sequence number. It is safe for concurrent use.
type View struct {
	Seq uint64
	// Deleted is what its range deletes cover. They hide older tables and the buckets.
	Deleted *Ranges

	table     *Table
	detached  *btree.BTreeG[item] // if set, it is read in place of the table's items
	forgotten uint64              // the table's count, as it was before anything was read
}

// View returns the table as it was at a sequence number that Add returned.
func (t *Table) View(seq uint64) View {
	v := View{table: t, forgotten: t.forgotten.Load()}
	switch v.Seq = seq; seq {
	case Published:
		v.Seq = t.published.Load()
	case Latest:
		v.Seq = t.last.Load()
	}
	v.Deleted = t.deletions.at(v.Seq)
	return v
}

func (v View) items() *btree.BTreeG[item] {
	if v.detached != nil {
		return v.detached
	}
	return v.table.items
}

// Empty reports whether the view has no op.
func (v View) Empty() bool { return v.table == nil || v.Seq <= v.table.base }

// resolve returns the value that a key's version at the view, or nil, and the range
// deletes leave it with, and the sequence number of that write, or 0.
func (v View) resolve(key []byte, own *version) (value []byte, seq uint64) {
	if v.Deleted != nil {
		seq = v.Deleted.covering(record.UserKey(key)).seq
	}
	if own != nil && own.seq > seq {
		return own.Value, own.seq
	}
	return nil, seq
}

func (v View) newest(key []byte) *version {
	v.table.mu.RLock()
	defer v.table.mu.RUnlock()
	it, _ := v.items().Get(pivot(key))
	return it.version
}

// Lookup returns the stored value of the last write to a key, nil for a delete, and
// its sequence number. That is 0 if there was none.
func (v View) Lookup(key []byte) (value []byte, seq uint64) {
	if v.Empty() {
		return nil, 0
	}
	return v.resolve(key, v.newest(key).at(v.Seq))
}

// Overwritten takes views of one table, in ascending order. It calls visit, last view first,
// with each one after which key is written before the next, and with what Lookup gives in it.
func Overwritten(views []View, key []byte, visit func(i int, value []byte, seq uint64)) {
	last := views[len(views)-1]
	own := last.newest(key).at(last.Seq)
	_, later := last.resolve(key, own)
	for later != 0 {
		i, _ := slices.BinarySearchFunc(views, later, func(v View, seq uint64) int { return cmp.Compare(v.Seq, seq) })
		if i--; i < 0 {
			return
		}
		var value []byte
		own = own.at(views[i].Seq)
		value, later = views[i].resolve(key, own)
		visit(i, value, later)
	}
}

// Walk visits the table's keys in a range until visit returns false, with what Lookup gives for
// each. So seq is 0 for one that is newer than the view, which a caller must count as work too:
// writers wait meanwhile. The bytes stay valid.
func (v View) Walk(r backend.Range, visit func(key, value []byte, seq uint64) bool) {
	if v.Empty() || record.Empty(r) {
		return
	}
	v.table.mu.RLock()
	defer v.table.mu.RUnlock()
	walk(v.items(), r, func(it item) bool {
		own := it.at(v.Seq)
		if own == nil {
			return visit(it.Key, nil, 0)
		}
		value, seq := v.resolve(it.Key, own)
		return visit(it.Key, value, seq)
	})
}

func walk(items *btree.BTreeG[item], r backend.Range, visit func(item) bool) {
	each := func(it item) bool {
		if !r.Contains(it.Key) {
			return r.Reverse && bytes.Equal(it.Key, r.End)
		}
		return visit(it)
	}
	if r.Reverse {
		items.Descend(pivot(r.End), each)
	} else {
		items.Ascend(pivot(r.Start), each)
	}
}

// SkipDeleted returns a range of stored keys, with both bounds, without what the view's range
// deletes hide at its front. It leaves a range of several labels as it is.
func (v View) SkipDeleted(r backend.Range) backend.Range {
	label := record.Label(r.Start)
	if v.Deleted.Empty() || record.Empty(r) || label != record.LastLabel(r.End) {
		return r
	}
	keys := record.UserRange(r)
	rest := v.Deleted.Skip(keys)
	if bytes.Equal(rest.Start, keys.Start) && bytes.Equal(rest.End, keys.End) && !record.Empty(rest) {
		return r
	}
	return record.Intersect(r, record.Within(label, rest))
}

// Ops returns the last op on each key, in key order. One that a later range delete
// covers is a delete. Applied after Deleted, they have the effect of the view.
func (v View) Ops() (ops []backend.Op) {
	if v.Empty() {
		return nil
	}
	v.table.mu.RLock()
	ops = make([]backend.Op, 0, v.items().Len())
	v.table.mu.RUnlock()
	// Writers wait while the table is read, so a large one is read in parts.
	const part = 4096
	for rest, more := (backend.Range{}), true; more; {
		more = false
		walked := 0
		v.Walk(rest, func(key, value []byte, seq uint64) bool {
			if seq != 0 {
				ops = append(ops, backend.Op{Key: key, Value: value})
			}
			if walked++; walked == part {
				rest, more = rest.After(key), true
			}
			return !more
		})
	}
	return ops
}

// Merge returns the Ops and the Deleted of several views as one. They come newest first.
func Merge(views []View) (ops []backend.Op, deleted *Ranges) {
	deleted = new(Ranges)
	for _, v := range views {
		newer := ops
		older := slices.DeleteFunc(v.Ops(), func(op backend.Op) bool { return deleted.Covers(record.UserKey(op.Key)) })
		ops = make([]backend.Op, 0, len(newer)+len(older))
		for len(newer) > 0 && len(older) > 0 {
			order := bytes.Compare(newer[0].Key, older[0].Key)
			if order <= 0 {
				ops, newer = append(ops, newer[0]), newer[1:]
			} else {
				ops = append(ops, older[0])
			}
			if order >= 0 {
				older = older[1:]
			}
		}
		ops = append(append(ops, newer...), older...)
		for r := range v.Deleted.All() {
			deleted.Add(r)
		}
	}
	return ops, deleted
}
