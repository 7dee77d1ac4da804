package buckets

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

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
	f, failures, began := &w.forecast, w.refreshAll(ctx), time.Now()
	var c *count
	if f.holds(w) {
		c = w.countFrom(f, writes)
	}
	if c == nil {
		c = w.countAll(writes)
		defer func() { f.restUntil = time.Now().Add(time.Since(began)) }()
	}
	c.run(ctx, failures)
	f.view, f.buckets = nil, nil
	if len(writes) > 0 && cmp.Or(slices.Collect(maps.Values(failures))...) == nil {
		f.keep(w, writes[0].Seq, c.tallies)
	}
	return c.tallies, failures
}

// Total returns the sum of the Tallies. If a pending write replaces a damaged record,
// what that once added is unknown, and only the count of keys is exact.
func (w *Writer) Total(ctx context.Context, writes []pending.View) (total record.Tally, exact bool, err error) {
	failures := w.refreshAll(ctx)
	c := w.countAll(writes)
	c.run(ctx, failures)
	for serial, t := range c.tallies {
		total, err = total.Plus(t), cmp.Or(err, failures[serial])
	}
	return total, !c.damaged, err
}

// refreshAll settles each bucket's meta record, and returns why any is of no use.
func (w *Writer) refreshAll(ctx context.Context) map[int]error {
	failures := map[int]error{}
	for serial, b := range w.buckets {
		failures[serial] = cmp.Or(b.Missing(), b.Refresh(ctx))
		if w.Partial {
			failures[serial] = cmp.Or(failures[serial], b.Waived())
		}
	}
	return failures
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
