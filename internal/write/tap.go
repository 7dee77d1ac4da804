package write

import "context"

// A Tap sees the journal's history. Its calls come one at a time and in order, and
// writers wait for them.
type Tap interface {
	// Appended gets each frame once it is durable and published, and before any writer who waits for
	// its sync is told. A frame whose append failed is not passed on.
	// The bytes are valid only during the call.
	Appended(payload []byte)
	// Rotated follows the start of the next epoch.
	Rotated()
}

// Cut ends the epoch and checkpoints it. It calls paused at the epoch's end, while nothing can
// be written. Then it calls settled, while the buckets hold exactly what the store did then.
func (c *Checkpointer) Cut(ctx context.Context, paused func(), settled func() error) error {
	if err := c.lock.Lock(ctx); err != nil {
		return err
	}
	defer c.lock.Unlock()
	err := c.writeFrozen(ctx)
	if err == nil {
		err = c.committer.freeze(ctx, false, paused)
	}
	if err == nil {
		err = c.writeFrozen(ctx)
	}
	if err != nil {
		poke(c.queue.room.due) // a table may be left frozen
		return err
	}
	return settled()
}
