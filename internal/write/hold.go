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
	return work(func() bool {
		c.queue.mu.Lock()
		defer c.queue.mu.Unlock()
		return c.queue.closed || c.queue.room.wanted()
	})
}

// Pause runs work while no checkpoint is under way. Unlike Hold, it needs none to succeed,
// so a failed one may have been left half done.
func (c *Checkpointer) Pause(ctx context.Context, work func() error) error {
	if err := c.lock.Lock(ctx); err != nil {
		return err
	}
	defer c.lock.Unlock()
	return work()
}
