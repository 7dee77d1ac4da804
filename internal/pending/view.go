package pending

import (
	"bytes"
	"context"
	"math"
	"slices"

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
	table   *Table
}

// View returns the table as it was at a sequence number that Add returned.
func (t *Table) View(seq uint64) View {
	switch seq {
	case Published:
		seq = t.published.Load()
	case Latest:
		seq = t.last.Load()
	}
	for d := t.deletions.Load(); d != nil; d = d.older {
		if d.seq <= seq {
			return View{seq, d.ranges, t}
		}
	}
	return View{Seq: seq, table: t}
}

// Empty reports whether the view has no op.
func (v View) Empty() bool { return v.table == nil || v.Seq <= v.table.base }

// at returns the newest of v and its older versions that is not after seq, or nil.
func (v *version) at(seq uint64) *version {
	for v != nil && v.seq > seq {
		v = v.older
	}
	return v
}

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

func (t *Table) newest(key []byte) *version {
	t.mu.RLock()
	defer t.mu.RUnlock()
	it, _ := t.items.Get(pivot(key))
	return it.version
}

// Lookup returns the stored value of the last write to a key, nil for a delete, and
// its sequence number. That is 0 if there was none.
func (v View) Lookup(key []byte) (value []byte, seq uint64) {
	if v.Empty() {
		return nil, 0
	}
	return v.resolve(key, v.table.newest(key).at(v.Seq))
}

// Overwritten takes views of one table, in ascending order. It calls visit, last view first,
// with each one after which key is written before the next, and with what Lookup gives in it.
func Overwritten(views []View, key []byte, visit func(i int, value []byte, seq uint64)) {
	last := views[len(views)-1]
	own := last.table.newest(key).at(last.Seq)
	_, later := last.resolve(key, own)
	for i := len(views) - 2; i >= 0 && later != 0; i-- {
		own = own.at(views[i].Seq)
		if value, seq := views[i].resolve(key, own); seq != later {
			visit(i, value, seq)
			later = seq
		}
	}
}

// Scan is like a backend's, but visits deletes too, with a nil value. The bytes stay valid.
func (v View) Scan(_ context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	if v.Empty() {
		return nil
	}
	v.table.mu.RLock()
	defer v.table.mu.RUnlock()
	each := func(it item) bool {
		if !r.Contains(it.Key) {
			return r.Reverse && bytes.Equal(it.Key, r.End)
		}
		own := it.at(v.Seq)
		if own == nil {
			return true
		}
		value, _ := v.resolve(it.Key, own)
		return visit(it.Key, value)
	}
	if r.Reverse {
		v.table.items.Descend(pivot(r.End), each)
	} else {
		v.table.items.Ascend(pivot(r.Start), each)
	}
	return nil
}

// Ops returns the last op on each key, in key order. One that a later range delete
// covers is a delete. Applied after Deleted, they have the effect of the view.
func (v View) Ops() (ops []backend.Op) {
	if v.Empty() {
		return nil
	}
	v.table.mu.RLock()
	ops = make([]backend.Op, 0, v.table.items.Len())
	v.table.mu.RUnlock()
	// Writers wait while the table is read, so a large one is read in parts.
	const part = 4096
	for rest, more := (backend.Range{}), true; more; {
		more = false
		_ = v.Scan(context.Background(), rest, func(key, value []byte) bool { // it never fails
			if ops = append(ops, backend.Op{Key: key, Value: value}); len(ops)%part == 0 {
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
