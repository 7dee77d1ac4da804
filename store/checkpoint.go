package store

import (
	"context"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

const (
	checkpointEvery = 10 * time.Second
	checkpointRetry = time.Second
)

// Checkpoint moves every write so far from the journal to the buckets. The store
// does that by itself, when its memory for pending writes fills, every 10 seconds
// and at Close. This call goes at full speed, which delays other reads and writes.
func (c *core) Checkpoint(ctx context.Context) error { return writes{c}.CatchUp(ctx, true) }

// urgent reports whether a checkpoint must go at full speed, whatever that does to latency.
func (c *core) urgent() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hurried.Load() > 0 || c.closed.Load() || c.wanting || c.used > c.limit/4
}

func (c *core) checkpointer() {
	timer := time.NewTimer(checkpointEvery)
	defer timer.Stop()
	for {
		all := true
		select {
		case <-timer.C:
		case <-c.due:
			all = false
		case <-c.closing:
			return
		}
		if c.checkpoint(context.Background(), all) != nil {
			timer.Reset(checkpointRetry)
		} else {
			timer.Reset(checkpointEvery)
		}
	}
}

// dueAt is the size at which a table is checkpointed. It is over half of the room,
// since a checkpoint of scattered keys costs about the same however many there are.
func (c *core) dueAt() int64 { return c.limit / 8 * 5 }

// crowded reports whether a request for room still stands.
func (c *core) crowded() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.wanting || c.used > c.dueAt()
}

// checkpoint writes out the frozen epoch, if there is one. Then, if all is
// set or writers need the room, it freezes the active epoch and writes that out too.
func (c *core) checkpoint(ctx context.Context, all bool) error {
	if err := c.checkpointing.Lock(ctx); err != nil {
		return err
	}
	defer c.checkpointing.Unlock()
	err := c.writeFrozen(ctx)
	if err == nil && (all || c.crowded()) {
		if err = c.freeze(ctx); err == nil {
			err = c.writeFrozen(ctx)
		}
	}
	if ctx.Err() != nil && err != nil {
		poke(c.due) // the caller gave up, which is no fault of the store
		return ctx.Err()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		err = fmt.Errorf("checkpoint failed; its writes are safe in the journal: %w", c.blame(err))
		if c.backlogged == nil || c.backlogged.Error() != err.Error() {
			c.site.Logger.Error("ringshard: checkpoint failed", "store", c.site.Places.Home(), "error", err)
		}
		c.makeRoom(err)
	} else if c.backlogged != nil {
		c.site.Logger.Info("ringshard: checkpoints work again", "store", c.site.Places.Home())
	}
	c.backlogged = err
	return err
}

// freeze ends the journal's epoch, and sets its table aside. Writers wait for
// that moment, so that the table holds exactly what the epoch does.
func (c *core) freeze(ctx context.Context) error {
	if err := c.journaling.Lock(ctx); err != nil {
		return err
	}
	defer c.journaling.Unlock()
	if c.journal == nil {
		return ErrClosed
	}
	c.mu.Lock()
	c.paused = newSignal()
	c.mu.Unlock()

	err := c.flush()
	active := c.tables.Load().active
	if err == nil && active.Size() > 0 {
		if err = c.journal.Rotate(context.WithoutCancel(ctx)); err == nil {
			c.tables.Store(&tables{active: pending.New(), frozen: active, frozenNext: shard.Label(c.visible.Load())})
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.used, c.wanting = 0, false
		c.makeRoom(nil)
	}
	c.paused.fire(nil)
	c.paused = nil
	return err
}

func (c *core) writeFrozen(ctx context.Context) error {
	t := c.tables.Load()
	if t.frozen == nil {
		return nil
	}
	if err := c.buckets.Checkpoint(ctx, t.frozen.Ops(), t.frozenNext, c.urgent); err != nil {
		return err
	}
	c.tables.Store(&tables{active: t.active})
	c.mu.Lock()
	c.wanting = false
	c.makeRoom(nil)
	c.mu.Unlock()

	// A trim that is skipped or fails only leaves rows for the next.
	if c.journaling.Lock(ctx) == nil {
		defer c.journaling.Unlock()
		if c.journal != nil {
			_ = c.journal.Trim(context.WithoutCancel(ctx))
		}
	}
	return nil
}
