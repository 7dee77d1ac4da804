package write

import "context"

// Hold puts every write so far in the buckets, and then runs work while no checkpoint can.
// Work should give up once wanted reports true: writers are waiting for room, or the store is closing.
func (c *Checkpointer) Hold(ctx context.Context, work func(wanted func() bool) error) error {
	if err := c.CatchUp(ctx, true); err != nil {
		return err
	}
	if err := c.lock.Lock(ctx); err != nil {
		return err
	}
	defer c.lock.Unlock()
	if err := c.writeFrozen(ctx); err != nil {
		return err
	}
	p := c.pipeline
	return work(func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.closed || !p.line.empty()
	})
}

// IfNoReaders runs fn, which must be short, if no transaction has read anything. None can meanwhile.
func (p *Pipeline) IfNoReaders(fn func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.readers.byKey) == 0 && len(p.readers.scanners) == 0 {
		fn()
	}
}

// Transacted reports whether a transaction has written since the last freeze. What it
// wrote may follow from what the buckets held, and must not come to lie over other values.
func (p *Pipeline) Transacted() bool { return p.transacted.Load() }

// Pause runs work while no checkpoint is under way. Unlike Hold, it needs none to succeed,
// so a failed one may have been left half done.
func (c *Checkpointer) Pause(ctx context.Context, work func() error) error {
	if err := c.lock.Lock(ctx); err != nil {
		return err
	}
	defer c.lock.Unlock()
	return work()
}
