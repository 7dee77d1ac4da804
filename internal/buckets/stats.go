package buckets

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// Tallies returns each bucket's tally as it will be once some pending writes, newest
// first, are checkpointed, and why any could not be read. It leaves out stray copies, and
// writes nothing, so it works on a full disk.
func (w *Writer) Tallies(ctx context.Context, writes []pending.View) (map[int]record.Tally, map[int]error) {
	tallies, failures, _ := w.tallies(ctx, writes)
	return tallies, failures
}

// Total returns the sum of the Tallies. If a pending write replaces a damaged record,
// what that once added is unknown, and only the count of keys is exact.
func (w *Writer) Total(ctx context.Context, writes []pending.View) (total record.Tally, exact bool, err error) {
	tallies, failures, damaged := w.tallies(ctx, writes)
	for serial, t := range tallies {
		total, err = total.Plus(t), cmp.Or(err, failures[serial])
	}
	return total, !damaged, err
}

func (w *Writer) tallies(ctx context.Context, writes []pending.View) (tallies map[int]record.Tally, failures map[int]error, damaged bool) {
	tallies, failures = map[int]record.Tally{}, map[int]error{}
	var serials []int
	for serial, b := range w.buckets {
		serials, failures[serial] = append(serials, serial), cmp.Or(b.Missing(), b.Refresh(ctx))
		if w.Partial {
			failures[serial] = cmp.Or(failures[serial], b.Waived())
		}
	}
	routing := w.Routing()
	ops, deleted := pending.Merge(writes)
	covered, routed := newCoverage(&routing.Keyspace, deleted), map[int][]backend.Op{}
	for _, op := range ops {
		serial := routing.Bucket(op.Key)
		routed[serial] = append(routed[serial], op)
	}
	var mu sync.Mutex
	_ = w.View().Each(serials, true, func(serial int) error { // failures are kept by bucket
		t, metDamage, err := w.tallyAfter(ctx, routing, serial, covered, routed[serial])
		mu.Lock()
		defer mu.Unlock()
		tallies[serial], failures[serial], damaged = t, cmp.Or(failures[serial], err), damaged || metDamage
		return nil
	})
	return tallies, failures, damaged
}

// tallyAfter returns a bucket's tally after the covered records go, and then ops are applied.
func (w *Writer) tallyAfter(ctx context.Context, routing *layout.Routing, serial int, covered *coverage, ops []backend.Op) (t record.Tally, damaged bool, err error) {
	b := w.buckets[serial]
	t = b.Meta().Tally
	strays, err := w.strays(ctx, serial)
	if err != nil {
		return t, false, err
	}
	_, err = covered.walk(ctx, routing, b, serial, nil, func(key, value []byte) bool {
		t, damaged = t.Minus(record.TallyOf(key, value)), damaged || !record.Intact(key, value)
		return true
	})
	ops = slices.DeleteFunc(ops, func(op backend.Op) bool {
		fresh := covered.ranges.Covers(record.UserKey(op.Key))
		if fresh {
			t = t.Plus(record.TallyOf(op.Key, op.Value))
		}
		return fresh
	})
	var changes []bucket.Change
	if err == nil && len(ops) > 0 {
		var replacesDamage bool
		changes, replacesDamage, err = b.Changes(ctx, ops, nil)
		damaged = damaged || replacesDamage
	}
	for _, change := range append(changes, strays...) {
		t = t.Plus(change.Delta)
	}
	return t, damaged, err
}

// Describe lists the buckets of m's target, then those that are leaving.
func (config Config) Describe(m *manifest.Manifest, next shard.Label, tallies map[int]record.Tally, failures map[int]error) []rebalance.Bucket {
	labels := m.Target().Counts(m.Shape.Span(next))
	serials := m.InUse()
	buckets := slices.Repeat([]rebalance.Bucket{{Leaving: true, DiskBytes: -1, DiskFree: -1}}, len(serials))
	for i, serial := range serials {
		entry, b := m.Bucket(serial), &buckets[i]
		location, err := placement.Locate(config.Places, m.Shape.ID, *entry)
		b.ID, b.Engine, b.Location, b.Keys, b.Bytes = entry.ID, entry.Engine, location, tallies[serial].Keys, tallies[serial].Bytes
		if i < len(labels) {
			b.Labels, b.Leaving = labels[i], false
		}
		if err = cmp.Or(failures[serial], err); err != nil {
			b.Error = err.Error()
		}
	}
	return buckets
}
