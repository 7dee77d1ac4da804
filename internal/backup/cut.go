package backup

import (
	"cmp"
	"context"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// Cut is Take at the end of an epoch, so that the instant's Manifest names the first epoch that
// it lacks. It calls paused at that instant, while nothing can be written.
func Cut(ctx context.Context, set *buckets.Set, checkpointer *write.Checkpointer, snapshots *read.Snapshots, paused func()) (*Instant, error) {
	at := &Instant{}
	var refused error
	err := checkpointer.Cut(ctx, func() {
		at.Snapshot, refused = snapshots.Take()
		paused()
	}, func() error {
		return set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
			at.Manifest, at.Next = w.Manifest(), w.Manifest().Next
			at.total, at.exact, err = w.Total(ctx, nil)
			return err
		})
	})
	if err = cmp.Or(refused, err); err != nil && at.Snapshot != nil {
		at.Close()
	}
	return at, err
}
