package write

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
)

// WithJournal lends the journal to use, and appends nothing to it meanwhile.
func (p *Pipeline) WithJournal(ctx context.Context, use func(journal.Journal) error) error {
	if err := p.log.Lock(ctx); err != nil {
		return err
	}
	defer p.log.Unlock()
	if p.log.journal == nil {
		return backend.ErrClosed
	}
	return use(p.log.journal)
}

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
		if err = c.pipeline.WithJournal(ctx, journal.Recycle); err == nil {
			err = c.pipeline.freeze(ctx, true)
		}
		if err == nil {
			err = c.writeFrozen(ctx)
		}
	}
	if err != nil {
		poke(c.pipeline.due) // a table may be left frozen
	}
	return err
}
