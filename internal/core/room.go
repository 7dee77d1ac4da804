package core

import (
	"context"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/write"
)

// admit returns once the disks have room for a write.
func (c *Core) admit(ctx context.Context, w *write.Write, size int64) error {
	isPut := func(op backend.Op) bool { return op.Value != nil && !record.IsRangeDelete(op) }
	return c.guard.Admit(ctx, size, len(w.Appends) > 0 || slices.ContainsFunc(w.Ops, isPut), func() func(int) bool {
		routing, routed, appends := c.Buckets.View().Routing, map[int]bool{}, len(w.Appends) > 0
		for _, op := range w.Ops {
			if isPut(op) {
				routed[routing.Bucket(op.Key)] = true
			}
		}
		return func(serial int) bool { return appends || routed[serial] }
	})
}

func (w writes) Reclaim(ctx context.Context) { w.Buckets.Reclaim(ctx) }

func (w writes) Contents() headroom.Contents {
	view := w.Buckets.View()
	contents := headroom.Contents{Backlog: w.Backlog(), Restoring: view.Manifest.State == manifest.Filling}
	if home := w.Opener.Places.Home(); !locator.IsURL(home) && !w.Opener.inMemory {
		for _, name := range journal.Names {
			contents.Journal = append(contents.Journal, filepath.Join(home, name))
		}
	}
	for _, serial := range view.Serials {
		contents.Buckets = append(contents.Buckets, view.Occupant(serial))
	}
	return contents
}
