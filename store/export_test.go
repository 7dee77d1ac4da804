package store

import (
	"context"
	"time"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/write"
)

// InFolder keeps the manifest and journal in a stand-in for the real folder.
func (o Options) InFolder(folder disk.Folder) *Options {
	o.folder = folder
	return &o
}

// WithClock makes keys expire by a stand-in for the real clock.
func (o Options) WithClock(now func() time.Time) *Options {
	o.now = now
	return &o
}

// SortingAfter makes a load sort all but its first bytes.
func (o Options) SortingAfter(size int64) *Options {
	o.sortAfter = size
	return &o
}

// ProbeBuckets and ReadmitBuckets do at once what a partial store does in the background.
func (c *shared) ProbeBuckets()   { c.core.Rebuilder.Probe(context.Background(), true) }
func (c *shared) ReadmitBuckets() { c.core.Buckets.Readmit(context.Background()) }

// Core is what Store and Records share.
type Core = shared

func (c *shared) Core() *Core { return c }

func (s *Store) ParseCursor(cursor string) ([]byte, error) { return s.parseCursor(cursor) }

// WriteUnsynced is Write as the packages with a NoSync option commit.
func (s *Store) WriteUnsynced(ctx context.Context, b *Batch) error {
	ops, err := s.batchOps(b)
	if err != nil {
		return err
	}
	return s.core.Pipeline.Commit(ctx, &write.Write{Ops: ops, NoSync: true})
}
