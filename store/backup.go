package store

import (
	"context"
	"fmt"
	"io"

	"github.com/ringshard/ringshard/internal/backup"
)

// Backup writes the store to w, as it is at one instant just before Backup
// returns. Reads, writes and moves go on meanwhile. See [Restore].
//
// Writes made during a backup are copied too. If w falls behind them by a quarter
// of the memory budget, the backup fails rather than hold them up.
func (c *core) Backup(ctx context.Context, w io.Writer) error {
	if err := backup.Write(ctx, w, c.reader, c.pipeline); err != nil {
		return fmt.Errorf("backup: %w", c.countDamage(err))
	}
	return nil
}
