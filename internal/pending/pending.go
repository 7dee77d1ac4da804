// Package pending is the table of writes that are in the journal but not yet in the buckets.
package pending

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/record"
	"github.com/ringshard/ringshard/shard"
)

// Size returns the memory that ops take in a table.
func Size(ops ...backend.Op) (size int64) {
	const overhead = 96
	for _, op := range ops {
		size += int64(len(op.Key)+len(op.Value)) + overhead
	}
	return size
}

// An item repeats its label, which settles most comparisons without reading the key.
type item struct {
	label shard.Label
	op    backend.Op
}

func pivot(key []byte) item { return item{record.Label(key), backend.Op{Key: key}} }

// A Table holds the latest op on each stored key. It is safe for concurrent use.
type Table struct {
	mu    sync.RWMutex
	items *btree.BTreeG[item]
	size  atomic.Int64
}

// New returns an empty table.
func New() *Table {
	return &Table{items: btree.NewBTreeGOptions(func(a, b item) bool {
		if a.label != b.label {
			return a.label < b.label
		}
		return bytes.Compare(a.op.Key, b.op.Key) < 0
	}, btree.Options{NoLocks: true, Degree: 16})}
}

// Add makes ops visible, all at once. The table keeps their bytes.
func (t *Table) Add(ops []backend.Op) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.size.Add(Size(ops...))
	for _, op := range ops {
		t.items.Set(item{record.Label(op.Key), op})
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
	it, found := t.items.Get(pivot(key))
	return it.op.Value, found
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
		ops = append(ops, it.op)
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
