package write

import (
	"cmp"
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
)

// relaxedDelay is how long a relaxed store gathers writes before it syncs them.
const relaxedDelay = 100 * time.Millisecond

// A committer carries groups from the queue to the journal, one at a time. Any goroutine that
// holds the appender's lock may do that, and its own does it for writers who wait.
type committer struct {
	config  *Config
	queue   *queue
	log     *appender
	loop    sync.WaitGroup
	stalled atomic.Bool // a relaxed store's writes are not reaching the journal
}

func (c *committer) run() {
	ctx := context.Background()
	for began := time.Now(); ; {
		select {
		case <-c.queue.wake:
		case <-c.log.overdue.C:
			if err := c.log.with(ctx, c.log.sync); err != nil { // the next write gets it too
				c.config.Logger.Error("ringshard: cannot sync the journal", "error", err)
			}
			continue
		case <-c.queue.closing:
			return
		}
		if c.config.Relaxed {
			select {
			case <-time.After(relaxedDelay):
			case <-c.queue.closing:
				return
			}
		}
		c.pause(began)
		began = time.Now()
		// Let the writers that the last group woke join this one.
		runtime.Gosched()
		_ = c.log.with(ctx, c.flush) // the writers get the error
	}
}

// pause holds the open group back until the last one, which began at some time, has had its allowance.
func (c *committer) pause(last time.Time) {
	c.queue.mu.Lock()
	rest := c.queue.room.throttle.pauseAfterGroup(last, c.queue.room.usage())
	c.queue.mu.Unlock()
	time.Sleep(rest)
}

// flushAtOnce appends the open group, which wants no sync, in its writer's goroutine. That
// takes less time than waking the committer's own, which gets the job only if the journal is busy.
func (c *committer) flushAtOnce() {
	if !c.log.lock.TryLock() {
		poke(c.queue.wake)
		return
	}
	defer c.log.lock.Unlock()
	_ = c.flush() // the group gets the error
}

// flush appends the open group to the journal. The caller holds the appender's lock.
func (c *committer) flush() error {
	g := c.queue.take()
	if g == nil {
		return nil
	}
	err := c.log.append(g.ops, g.sync)
	if c.config.Relaxed {
		wasStalled := c.stalled.Swap(err != nil)
		if err != nil && !wasStalled {
			c.config.Logger.Error("ringshard: cannot write the journal", "error", err)
		}
	}
	c.queue.settle(g, err)
	if err != nil {
		return err
	}
	c.log.deliver()
	g.fire(nil)
	return nil
}

// flushAndSync is flush, after which no frame is unsynced. The earlier ones are synced even if it fails.
func (c *committer) flushAndSync() error { return cmp.Or(c.flush(), c.log.sync()) }

// freeze ends the journal's epoch, and sets its table aside, unless that is empty and evenEmpty is not set.
// Writers wait for that moment, so that the table holds exactly what the epoch does. If it succeeds,
// it calls paused, which may be nil, before they go on.
func (c *committer) freeze(ctx context.Context, evenEmpty bool, paused func()) error {
	return c.log.with(ctx, func() (err error) {
		if c.log.journal == nil {
			return backend.ErrClosed
		}
		c.queue.pause()
		defer func() { c.queue.resume(err == nil) }()
		if err := c.flushAndSync(); err != nil {
			return err
		}
		if evenEmpty || c.queue.active().Size() > 0 {
			if err := c.log.journal.Rotate(context.WithoutCancel(ctx)); err != nil {
				return err
			}
			c.queue.freezeTable()
			if c.log.tap != nil {
				c.log.tap.Rotated()
			}
		}
		if paused != nil {
			paused()
		}
		return nil
	})
}
