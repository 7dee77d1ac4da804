// Package pending is the table of writes that are queued or in the journal, but not
// yet in the buckets.
//
// Each op gets the next sequence number, and the table keeps every version of a key. So a
// [View] of it is only a number: readers take the published one, which is that of the last
// durable write, a transaction takes the latest, and a snapshot keeps the one that it began with.
//
// A table also remembers the gaps that its deletes have left, so that scans can jump them (gaps.go).
package pending

import (
	"bytes"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// Size returns the memory that ops take in a table.
func Size(ops ...backend.Op) (size int64) {
	const overhead = 96
	for _, op := range ops {
		size += int64(len(op.Key)+len(op.Value)) + overhead
	}
	return size
}

// An item is the newest version of a key. It repeats the label and the start of the
// key, which settle most comparisons without following a pointer.
type item struct {
	label, high, low uint64
	*version
}

func itemOf(v *version) item {
	var head [24]byte
	copy(head[:], v.Key)
	return item{binary.BigEndian.Uint64(head[:]), binary.BigEndian.Uint64(head[8:]), binary.BigEndian.Uint64(head[16:]), v}
}

func pivot(key []byte) item { return itemOf(&version{Op: backend.Op{Key: key}}) }

func less(a, b item) bool {
	switch {
	case a.label != b.label:
		return a.label < b.label
	case a.high != b.high:
		return a.high < b.high
	case a.low != b.low:
		return a.low < b.low
	}
	return bytes.Compare(a.Key, b.Key) < 0
}

// A Table holds ops on stored keys, and range deletes. One goroutine at a time may
// change it, while any number read it.
type Table struct {
	mu    sync.RWMutex // guards items, added and gaps
	items *btree.BTreeG[item]
	added [][]version // what each call of Add brought, in order
	gaps  Gaps

	hasGaps   atomic.Bool   // lets most scans pass the lock by
	forgotten atomic.Uint64 // how often the gaps have been declared void

	base            uint64 // the sequence number before the first
	last, published atomic.Uint64
	deletions       deletions
	size, expiry    atomic.Int64

	grownKeys, grownBytes atomic.Int64
}

// New returns an empty table whose sequence numbers follow base.
func New(base uint64) *Table {
	t := &Table{items: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true, Degree: 16}), base: base}
	t.last.Store(base)
	t.published.Store(base)
	return t
}

// Add adds ops, all at once, and returns the sequence number of the last. The table keeps their bytes.
func (t *Table) Add(ops []backend.Op) uint64 {
	seq := t.last.Load()
	if len(ops) == 0 {
		return seq
	}
	versions, size, expiry := make([]version, len(ops)), Size(ops...), t.expiry.Load()
	var d *deletion
	var growth record.Tally
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, op := range ops {
		seq++
		versions[i] = version{Op: op, seq: seq}
		if record.IsRangeDelete(op) {
			if d == nil {
				d = &deletion{t.deletions.at(Latest).Clone(), seq}
				size += deletionSize
			}
			d.ranges.add(record.DeletedRange(op), seq)
			continue
		}
		if op.Value != nil {
			_, expires := record.Split(op.Key, op.Value)
			expiry = record.Earlier(expiry, expires)
			t.gaps.fill(op.Key)
		}
		replaced, _ := t.items.Set(itemOf(&versions[i]))
		growth = growth.Plus(growthBy(op, replaced.version))
		versions[i].follow(replaced.version)
	}
	if d != nil {
		t.deletions.add(*d)
	}
	t.added = append(t.added, versions)
	t.size.Add(size)
	t.grownKeys.Add(growth.Keys)
	t.grownBytes.Add(growth.Bytes)
	t.expiry.Store(expiry)
	t.last.Store(seq)
	return seq
}

// Publish makes all that was added up to a sequence number visible to readers.
func (t *Table) Publish(seq uint64) { t.published.Store(seq) }

// Rollback takes back all that is not published, which is ops. Their numbers are not used again.
func (t *Table) Rollback(ops []backend.Op) {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.forgetGaps() // last, since a view is taken without the lock, and may have a range delete until then
	published := t.published.Load()
	t.added = slices.Delete(t.added, t.addedUpTo(published), len(t.added))
	for _, op := range ops {
		if it, found := t.items.Get(pivot(op.Key)); found && it.seq > published {
			if v := it.at(published); v != nil {
				t.items.Set(itemOf(v))
			} else {
				t.items.Delete(it)
			}
		}
	}
	t.size.Add(-deletionSize * int64(t.deletions.dropAfter(published)))
	t.size.Add(-Size(ops...))
}

// Size returns the size of all that was added, overwritten ops included.
func (t *Table) Size() int64 { return t.size.Load() }

// Expiry returns the earliest time at which a record that was added expires, or 0.
func (t *Table) Expiry() int64 { return t.expiry.Load() }

// Base returns the sequence number before the table's first.
func (t *Table) Base() uint64 { return t.base }
