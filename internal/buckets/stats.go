package buckets

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/parallel"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// Tallies returns each bucket's tally as it will be once the tables are
// checkpointed, and why any could not be read. It leaves out stray copies, and
// writes nothing, so it works on a full disk.
func (w *Writer) Tallies(ctx context.Context, tables []*pending.Table) (map[int]record.Tally, map[int]error) {
	tallies, failures := map[int]record.Tally{}, map[int]error{}
	var serials []int
	for serial, b := range w.buckets {
		serials, failures[serial] = append(serials, serial), b.Refresh(ctx)
	}
	// After a failed step the view may be ahead of the cursors. The originals count then.
	routing := w.Routing()
	routed := map[int][]backend.Op{}
	for _, op := range pending.Merge(tables) {
		routed[routing.Bucket(op.Key)] = append(routed[routing.Bucket(op.Key)], op)
	}
	var mu sync.Mutex
	_ = parallel.Each(serials, func(serial int) error { // failures are kept by bucket
		b := w.buckets[serial]
		t := b.Meta().Tally
		changes, err := w.strays(ctx, serial)
		if err == nil && len(routed[serial]) > 0 {
			strays := changes
			changes, _, err = b.Changes(ctx, routed[serial])
			changes = append(changes, strays...)
		}
		for _, change := range changes {
			t = t.Plus(change.Delta)
		}
		mu.Lock()
		defer mu.Unlock()
		tallies[serial], failures[serial] = t, cmp.Or(failures[serial], err)
		return nil
	})
	return tallies, failures
}

// Describe lists the buckets of m's target, then those that are leaving.
func (config Config) Describe(m *manifest.Manifest, next shard.Label, tallies map[int]record.Tally, failures map[int]error) []rebalance.Bucket {
	labels := m.Target().Counts(m.Shape.Span(next))
	serials := m.InUse()
	buckets := slices.Repeat([]rebalance.Bucket{{Leaving: true}}, len(serials))
	for i, serial := range serials {
		entry, b := m.Bucket(serial), &buckets[i]
		location, err := Locate(config.Places, m.Shape.ID, *entry)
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
