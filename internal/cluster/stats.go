package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// Stats describes the buckets at one moment.
type Stats struct {
	Manifest *manifest.Manifest
	Buckets  []rebalance.Bucket
	Total    record.Tally
	Move     *rebalance.Progress
}

// Stats counts the buckets' records, as they will be once the tables are
// checkpointed. It writes nothing, so it works on a full disk.
func (c *Cluster) Stats(ctx context.Context, w Writes, tables func() []*pending.Table) (s Stats, err error) {
	err = c.inTurn(ctx, func() error {
		tallies, failures := c.tallies(ctx, tables())
		s = Stats{Manifest: c.manifest, Buckets: c.describe(c.manifest, w.Next(), tallies, failures)}
		for _, t := range tallies {
			s.Total = s.Total.Plus(t)
		}
		if c.manifest.Move != nil {
			s.Move = new(c.progress(c.manifest.Move))
		}
		return ctx.Err()
	})
	return s, err
}

// tallies returns each bucket's tally, less stray copies, plus the effect of the tables.
func (c *Cluster) tallies(ctx context.Context, tables []*pending.Table) (map[int]record.Tally, map[int]error) {
	tallies, failures := map[int]record.Tally{}, map[int]error{}
	var serials []int
	for serial, b := range c.buckets {
		serials, failures[serial] = append(serials, serial), b.Refresh(ctx)
	}
	// After a failed step the view may be ahead of the cursors. The originals count then.
	routing := c.manifest.Routing(c.cursors())
	routed := map[int][]backend.Op{}
	for _, op := range pending.Merge(tables) {
		routed[routing.Bucket(op.Key)] = append(routed[routing.Bucket(op.Key)], op)
	}
	var mu sync.Mutex
	_ = parallel(serials, func(serial int) error { // failures are kept by bucket
		b := c.buckets[serial]
		t := b.Meta().Tally
		changes, err := c.strays(ctx, serial)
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

// describe lists the buckets of m's target, then those that are leaving.
func (c *Cluster) describe(m *manifest.Manifest, next shard.Label, tallies map[int]record.Tally, failures map[int]error) []rebalance.Bucket {
	labels := m.Target().Counts(m.Shape.Span(next))
	serials := m.InUse()
	buckets := slices.Repeat([]rebalance.Bucket{{Leaving: true}}, len(serials))
	for i, serial := range serials {
		entry, b := m.Bucket(serial), &buckets[i]
		location, err := Locate(c.Places, m.Shape.ID, *entry)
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
