package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/internal/cluster"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/shard"
)

// core is all that Store and Records share. It works on stored keys.
//
//	write ──► queue ──► journal ──► pending tables ──checkpoint──► buckets
//	read  ──► pending tables, else the buckets
//
// The lock order is checkpointing, journaling, mu. The cluster's turn is taken
// under checkpointing alone.
type core struct {
	site    *site
	shape   manifest.Shape
	buckets *cluster.Cluster
	tables  atomic.Pointer[tables]
	visible atomic.Uint64 // the next record ID, as readers see it
	stalled atomic.Bool   // a relaxed store's writes are not reaching the journal
	limit   int64         // of the size of both pending tables together

	hurried       atomic.Int32 // callers who want a checkpoint at full speed
	checkpointing ctxmutex.Mutex
	journaling    ctxmutex.Mutex // guards journal and frame
	journal       journal.Journal
	frame         []byte

	mu sync.Mutex
	queue
	readers readers
	taps    map[*tap]bool
	favour  ctxmutex.Mutex // held by the one transaction that may hold writers up

	wake, due chan struct{} // for the committer and the checkpointer
	closing   chan struct{}
	closed    atomic.Bool
	workers   sync.WaitGroup
	closeOnce sync.Once

	observer atomic.Pointer[func(string, time.Duration, error)]
	damage   atomic.Int64
}

// tables is the pending writes. It is replaced, never changed.
type tables struct {
	active *pending.Table
	// frozen is the epoch that is being checkpointed, or nil, and frozenNext the
	// next record ID at its end.
	frozen     *pending.Table
	frozenNext shard.Label
}

func newCore(s *site, shape manifest.Shape, buckets *cluster.Cluster, log journal.Journal, t *tables, next shard.Label) *core {
	c := &core{
		site: s, shape: shape, buckets: buckets, journal: log, limit: min(s.Memory/2, journal.MaxFrame),
		checkpointing: ctxmutex.New(), journaling: ctxmutex.New(), favour: ctxmutex.New(), taps: map[*tap]bool{},
		queue: queue{next: next, used: t.active.Size(), room: newSignal()},
		wake:  make(chan struct{}, 1), due: make(chan struct{}, 1), closing: make(chan struct{}),
	}
	c.tables.Store(t)
	c.visible.Store(uint64(next))
	if !s.ReadOnly {
		c.workers.Go(c.committer)
		c.workers.Go(c.checkpointer)
	}
	return c
}

// pendingTables returns the tables, newest first.
func (c *core) pendingTables() []*pending.Table {
	t := c.tables.Load()
	if t.frozen == nil {
		return []*pending.Table{t.active}
	}
	return []*pending.Table{t.active, t.frozen}
}

func (c *core) usable(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return ctx.Err()
}

func (c *core) writable(ctx context.Context) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	if c.site.ReadOnly {
		return ErrReadOnly
	}
	return c.site.Home.Owned()
}

// get is the read path. It returns the user's value for a stored key.
func (c *core) get(ctx context.Context, key []byte) (value []byte, err error) {
	if err := c.usable(ctx); err != nil {
		return nil, err
	}
	t := c.tables.Load()
	value, found := t.active.Lookup(key)
	if !found && t.frozen != nil {
		value, found = t.frozen.Lookup(key)
	}
	if found {
		value, err = ownedValue(value)
	} else if value, err = c.buckets.Get(ctx, key); err == nil {
		value = record.UserValue(value)
	}
	// Checked last: a lease that holds now held during the read.
	if lost := c.site.Home.Owned(); lost != nil {
		return nil, lost
	}
	return value, err
}

// ownedValue returns a copy of the user's value in a pending op.
func ownedValue(stored []byte) ([]byte, error) {
	if stored == nil {
		return nil, ErrNotFound
	}
	return append(make([]byte, 0, len(stored)-record.SumSize), record.UserValue(stored)...), nil
}

// Close checkpoints and closes the store, and stops any move. If it fails, all
// durable writes are still in the journal. A second call does nothing.
func (c *core) Close() (err error) {
	c.closeOnce.Do(func() { err = failed("close", c.site.Places.Home(), c.site.release(c.shutDown())) })
	return err
}

// shutDown closes all but the home.
func (c *core) shutDown() (err error) {
	c.mu.Lock()
	c.closed.Store(true)
	c.mu.Unlock()
	close(c.closing)
	c.workers.Wait()
	ctx := context.Background()
	if !c.site.ReadOnly {
		// The flush answers every waiting writer, even if the checkpoint cannot start.
		if err = c.sync(ctx); err == nil {
			err = c.checkpoint(ctx, true)
		}
	}
	idle := err == nil && !c.site.ReadOnly
	err = errors.Join(err, c.buckets.Close())
	_ = c.journaling.Lock(ctx) // cannot fail with this context
	defer c.journaling.Unlock()
	err = errors.Join(err, c.journal.Close(idle))
	c.journal = nil
	return err
}
