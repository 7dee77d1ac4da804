// Package pending is the table of writes that are in the journal but not yet in the buckets.
package pending

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
)

// Size returns the memory that ops take in a table.
func Size(ops ...backend.Op) (size int64) {
	const overhead = 96
	for _, op := range ops {
		size += int64(len(op.Key)+len(op.Value)) + overhead
	}
	return size
}

// An item repeats its label and the start of its key, which settle most
// comparisons without following a pointer.
type item struct {
	label, high, low uint64
	op               *backend.Op
}

func itemOf(op *backend.Op) item {
	var head [24]byte
	copy(head[:], op.Key)
	return item{binary.BigEndian.Uint64(head[:]), binary.BigEndian.Uint64(head[8:]), binary.BigEndian.Uint64(head[16:]), op}
}

func pivot(key []byte) item { return itemOf(&backend.Op{Key: key}) }

func less(a, b item) bool {
	switch {
	case a.label != b.label:
		return a.label < b.label
	case a.high != b.high:
		return a.high < b.high
	case a.low != b.low:
		return a.low < b.low
	}
	return bytes.Compare(a.op.Key, b.op.Key) < 0
}

// A Table holds the latest op on each stored key. It is safe for concurrent use.
type Table struct {
	mu    sync.RWMutex
	items *btree.BTreeG[item]
	size  atomic.Int64
}

// New returns an empty table.
func New() *Table {
	return &Table{items: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true, Degree: 16})}
}

// Add makes ops visible, all at once. The table keeps their bytes.
func (t *Table) Add(ops []backend.Op) {
	ops = slices.Clone(ops)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.size.Add(Size(ops...))
	for i := range ops {
		t.items.Set(itemOf(&ops[i]))
	}
}

// Size returns the size of all that was added, overwritten ops included.
func (t *Table) Size() int64 { return t.size.Load() }

// Lookup reports whether the table has an op on key, and its value: nil for a delete.
func (t *Table) Lookup(key []byte) (value []byte, found bool) {
	if t.size.Load() == 0 {
		return nil, false
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	if it, found := t.items.Get(pivot(key)); found {
		return it.op.Value, true
	}
	return nil, false
}

// Scan is like a backend's, but visits deletes too, with a nil value. The bytes stay valid.
func (t *Table) Scan(_ context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	if t.size.Load() == 0 {
		return nil
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	each := func(it item) bool {
		if r.Reverse && bytes.Equal(it.op.Key, r.End) {
			return true
		}
		return r.Contains(it.op.Key) && visit(it.op.Key, it.op.Value)
	}
	if r.Reverse {
		t.items.Descend(pivot(r.End), each)
	} else {
		t.items.Ascend(pivot(r.Start), each)
	}
	return nil
}

// Ops returns the ops in key order.
func (t *Table) Ops() []backend.Op {
	t.mu.RLock()
	defer t.mu.RUnlock()
	ops := make([]backend.Op, 0, t.items.Len())
	t.items.Scan(func(it item) bool {
		ops = append(ops, *it.op)
		return true
	})
	return ops
}

// Merge returns, in key order, the latest op on each key of tables, which come newest first.
func Merge(tables []*Table) []backend.Op {
	var ops []backend.Op
	for _, t := range tables {
		newer, older := ops, t.Ops()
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
	}
	return ops
}
