package write

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/shard"
)

const (
	checkpointEvery = 10 * time.Second
	checkpointRetry = time.Second
)

// An Apply writes a frozen table to the buckets, and then notes in the manifest that
// its epoch is dead, with next as the next record ID. Until urgent reports true, it
// should spare the latency of reads and writes.
type Apply func(ctx context.Context, frozen *pending.Table, next shard.Label, urgent func() bool) error

// A Checkpointer empties a pipeline's tables into the buckets: when they fill, every
// 10 seconds, and when it is asked to. It is safe for concurrent use.
type Checkpointer struct {
	queue     *queue
	committer *committer
	logger    *slog.Logger
	apply     Apply
	lock      ctxmutex.Mutex // held for a whole checkpoint
	hurried   atomic.Int32   // callers who want a checkpoint at full speed
	failure   atomic.Pointer[error]
	loop      sync.WaitGroup
}

// NewCheckpointer returns a checkpointer that runs only when it is asked to, until Start.
func NewCheckpointer(p *Pipeline, apply Apply) *Checkpointer {
	return &Checkpointer{queue: p.queue, committer: p.committer, logger: p.config.Logger, apply: apply, lock: ctxmutex.New()}
}

// Start runs checkpoints in the background, until the pipeline is stopped.
func (c *Checkpointer) Start() { c.loop.Go(c.run) }

// Wait returns once the background checkpoints of a stopped pipeline have ended.
func (c *Checkpointer) Wait() { c.loop.Wait() }

// Err returns why the last checkpoint failed, if it did.
func (c *Checkpointer) Err() error {
	if err := c.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// CatchUp puts every write so far in the buckets. Without hurry, it spares latency.
func (c *Checkpointer) CatchUp(ctx context.Context, hurry bool) error {
	if hurry {
		// That goes for a checkpoint that is under way, too.
		c.hurried.Add(1)
		defer c.hurried.Add(-1)
	}
	return c.checkpoint(ctx, true)
}

// pressure reports whether a request for room still stands, and whether a
// checkpoint must go at full speed, whatever that does to latency.
func (c *Checkpointer) pressure() (crowded, urgent bool) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	r := &c.queue.room
	return r.crowded(), c.queue.closed || r.wanted() || r.throttle.behind(r.usage())
}

func (c *Checkpointer) run() {
	timer := time.NewTimer(checkpointEvery)
	defer timer.Stop()
	for {
		all := true
		select {
		case <-timer.C:
		case <-c.queue.room.due:
			all = false
		case <-c.queue.closing:
			return
		}
		if c.checkpoint(context.Background(), all) != nil {
			timer.Reset(checkpointRetry)
		} else {
			timer.Reset(checkpointEvery)
		}
	}
}

// checkpoint writes out the frozen epoch, if there is one. Then, if all is
// set or writers need the room, it freezes the active epoch and writes that out too.
func (c *Checkpointer) checkpoint(ctx context.Context, all bool) error {
	if err := c.lock.Lock(ctx); err != nil {
		return err
	}
	defer c.lock.Unlock()
	err := c.writeFrozen(ctx)
	if crowded, _ := c.pressure(); err == nil && (all || crowded) {
		if err = c.committer.freeze(ctx, false, nil); err == nil {
			err = c.writeFrozen(ctx)
		}
	}
	if ctx.Err() != nil && err != nil {
		poke(c.queue.room.due) // the caller gave up, which is no fault of the store
		return ctx.Err()
	}
	if last := c.Err(); err != nil {
		err = fmt.Errorf("checkpoint failed; its writes are safe in the journal: %w", err)
		if last == nil || last.Error() != err.Error() {
			c.logger.Error("ringshard: checkpoint failed", "error", err)
		}
	} else if last != nil {
		c.logger.Info("ringshard: checkpoints work again")
	}
	c.failure.Store(&err)
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	c.queue.room.checkpointEnded(err)
	return err
}

func (c *Checkpointer) writeFrozen(ctx context.Context) error {
	t := c.queue.tables.Load()
	if t.Frozen == nil {
		return nil
	}
	err := c.apply(ctx, t.Frozen, t.frozenNext, func() bool {
		_, urgent := c.pressure()
		return urgent || c.hurried.Load() > 0
	})
	if err == nil {
		c.dropFrozen(ctx, t)
	}
	return err
}

// dropFrozen frees the frozen table, which is in the buckets now.
func (c *Checkpointer) dropFrozen(ctx context.Context, t *Tables) {
	c.queue.tables.Store(&Tables{Active: t.Active})
	c.queue.mu.Lock()
	c.queue.room.freed(t.Frozen.Size())
	c.queue.mu.Unlock()

	// A trim that is skipped or fails only leaves rows for the next.
	_ = c.committer.log.lend(ctx, func(j journal.Journal) error { return j.Trim(context.WithoutCancel(ctx)) })
}
