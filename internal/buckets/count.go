package buckets

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// A count works out what some pending writes do to the buckets' tallies.
type count struct {
	writer  *Writer
	routing *layout.Routing
	tallies map[int]record.Tally
	// counted is the earlier pending writes, newest first, that the tallies have already. It is
	// nil if the tallies are those that the buckets store, which have stray copies too.
	counted []pending.View

	// The writes to count: the ranges go first, and then the ops are applied.
	deleted *pending.Ranges
	ops     []backend.Op

	damaged bool // whether any of them replaces a damaged record
}

// countAll returns a count of all pending writes, from the stored tallies on.
func (w *Writer) countAll(writes []pending.View) *count {
	c := &count{writer: w, routing: w.Routing(), tallies: map[int]record.Tally{}}
	c.ops, c.deleted = pending.Merge(writes)
	for serial, b := range w.buckets {
		c.tallies[serial] = b.Meta().Tally
	}
	return c
}

// countFrom returns a count of the pending writes that a forecast lacks, or nil if they are not all there.
func (w *Writer) countFrom(f *forecast, writes []pending.View) *count {
	ops, deleted, ok := pending.Since(writes, f.seq)
	if !ok {
		return nil
	}
	c := &count{writer: w, routing: w.Routing(), tallies: map[int]record.Tally{}, deleted: deleted, ops: ops}
	for _, v := range writes {
		c.counted = append(c.counted, v.At(f.seq))
	}
	for serial, b := range w.buckets {
		c.tallies[serial] = f.buckets[b].tally
	}
	return c
}

// run brings the tallies up to date, and adds to failures why any bucket could not be read.
func (c *count) run(ctx context.Context, failures map[int]error) {
	c.dropCounted()
	unknown := map[int][]backend.Op{} // the ops that replace what a bucket holds
	for _, op := range c.ops {
		serial := c.routing.Bucket(op.Key)
		if c.deleted.Covers(record.UserKey(op.Key)) {
			c.tallies[serial] = c.tallies[serial].Plus(record.TallyOf(op.Key, op.Value))
		} else if old, known := lookUp(c.counted, op.Key); known {
			c.tallies[serial] = c.tallies[serial].Plus(record.TallyOf(op.Key, op.Value)).Minus(record.TallyOf(op.Key, old))
		} else {
			unknown[serial] = append(unknown[serial], op)
		}
	}
	covered := newCoverage(&c.routing.Keyspace, c.newlyDeleted())
	var mu sync.Mutex
	_ = c.writer.View().Each(slices.Sorted(maps.Keys(c.writer.buckets)), true, func(serial int) error { // failures are kept by bucket
		delta, damaged, err := c.inBucket(ctx, serial, covered, unknown[serial])
		mu.Lock()
		defer mu.Unlock()
		c.tallies[serial], failures[serial], c.damaged = c.tallies[serial].Plus(delta), cmp.Or(failures[serial], err), c.damaged || damaged
		return nil
	})
}

// lookUp returns the stored value, or nil, that some pending writes leave a key with, and whether they touch it.
func lookUp(writes []pending.View, key []byte) (value []byte, known bool) {
	for _, v := range writes {
		if value, seq := v.Lookup(key); seq != 0 {
			return value, true
		}
	}
	return nil, false
}

// dropCounted takes out of the tallies what the counted writes have put in the deleted ranges.
func (c *count) dropCounted() {
	for i, v := range c.counted {
		drop := func(key, value []byte, _ uint64) bool {
			if _, replaced := lookUp(c.counted[:i], key); value != nil && !replaced {
				serial := c.routing.Bucket(key)
				c.tallies[serial] = c.tallies[serial].Minus(record.TallyOf(key, value))
			}
			return true
		}
		for r := range c.deleted.All() {
			first, end := c.routing.Keyspace.Prefixes(r)
			for label := first; label < end; label++ {
				v.Walk(record.Within(label, r), drop)
			}
		}
	}
}

// newlyDeleted returns the deleted ranges without their fronts that were deleted before, as when a log is trimmed.
func (c *count) newlyDeleted() *pending.Ranges {
	fresh := new(pending.Ranges)
	for r := range c.deleted.All() {
		for _, v := range slices.Backward(c.counted) {
			r = v.Deleted.Skip(r)
		}
		fresh.Add(r)
	}
	return fresh
}

// inBucket returns what a bucket's tally gains when the covered records go, and ops are applied.
func (c *count) inBucket(
	ctx context.Context, serial int, covered *coverage, ops []backend.Op,
) (delta record.Tally, damaged bool, err error) {
	b := c.writer.buckets[serial]
	if c.counted == nil {
		strays, err := c.writer.strays(ctx, serial)
		if err != nil {
			return delta, false, err
		}
		for _, stray := range strays {
			delta = delta.Plus(stray.Delta)
		}
	}
	_, err = covered.walk(ctx, c.routing, b, serial, nil, func(key, value []byte) bool {
		if _, known := lookUp(c.counted, key); !known {
			delta, damaged = delta.Minus(record.TallyOf(key, value)), damaged || !record.Intact(key, value)
		}
		return true
	})
	if err != nil || len(ops) == 0 {
		return delta, damaged, err
	}
	changes, replacesDamage, err := b.Changes(ctx, ops, nil)
	for _, change := range changes {
		delta = delta.Plus(change.Delta)
	}
	return delta, damaged || replacesDamage, err
}
