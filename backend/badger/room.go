package badger

import (
	"context"

	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// Room returns the free bytes below which commits are refused. Badger reuses no room inside its files.
func (*database) Room(context.Context) (reusable, needed int64) { return 0, reserve }

// Reclaim gives the room of deleted records back before it returns, if that is worth a compaction.
func (d *database) Reclaim(ctx context.Context) error {
	return d.guard.Do(ctx, func() error {
		w := d.writer
		if w == nil {
			return nil
		}
		if err := w.takeTurn(ctx); err != nil {
			return err
		}
		if embedded.WorthReclaimingNow(w.folder.Dir(), w.reclaimer.garbage) && w.failure() == nil {
			w.endTurnAfter(func() error { return w.reclaimer.reclaim(w.scrubber) })
			if err := w.takeTurn(ctx); err != nil {
				return err
			}
		}
		w.endTurn()
		return w.failure()
	})
}
