package write

import (
	"context"

	"github.com/ringshard/ringshard/internal/format/journal"
)

// RenewJournal leaves no live byte of the journal as it was. The pending tables have all that
// a damaged journal had, so two checkpoints do it, one for each of the places that the epochs
// take in turn. Writes go on meanwhile, and a crash is like one in any other checkpoint.
func (c *Checkpointer) RenewJournal(ctx context.Context) error {
	if err := c.lock.Lock(ctx); err != nil {
		return err
	}
	defer c.lock.Unlock()
	err := c.writeFrozen(ctx)
	for i := 0; i < len(journal.Names) && err == nil; i++ {
		if err = c.committer.log.lend(ctx, journal.Recycle); err == nil {
			err = c.committer.freeze(ctx, true, nil)
		}
		if err == nil {
			err = c.writeFrozen(ctx)
		}
	}
	if err != nil {
		poke(c.queue.room.due) // a table may be left frozen
	}
	return err
}
