package store

import (
	"context"
	"fmt"
	"io"

	"github.com/ringshard/ringshard/internal/backup"
)

// Backup writes the store to w, as it is at one instant just after the call. Reads,
// writes and moves go on meanwhile, however slow w is. See [Restore].
//
// It compares what it has read with the buckets' tallies. If a record is damaged or
// missing, the error wraps [ErrCorrupt], and what was written restores to nothing.
func (c *shared) Backup(ctx context.Context, w io.Writer) (err error) {
	var at *backup.Instant
	if err = c.core.Usable(ctx); err == nil {
		at, err = backup.Take(ctx, c.core.Buckets, c.core.Pipeline, c.core.Snapshots)
	}
	if err == nil {
		defer at.Close()
		err = at.Write(ctx, w)
	}
	if err != nil {
		return fmt.Errorf("backup: %w", c.core.CountDamage(err))
	}
	return nil
}
