package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/integrity"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// core is all that Store and Records share: it wires the parts together, and knows
// whether the store is still open. Each part owns its state and its lock.
//
// The lock order is: the priority of a transaction, the mover's preparing lock, the
// checkpointer's lock, the buckets' write lock, the journal's lock, the queue's mutex,
// the routing, and last a pending table.
type core struct {
	opener *opener
	shape  manifest.Shape
	closed atomic.Bool

	encoder      write.Encoder
	buckets      *buckets.Set
	pipeline     *write.Pipeline
	checkpointer *write.Checkpointer
	reader       *read.Reader
	transactions *txn.Manager
	mover        *mover.Mover
	verifier     *integrity.Verifier
	*observer

	closeOnce sync.Once
}

func newCore(o *opener, set *buckets.Set, log journal.Journal, replayed *write.Replayed) *core {
	c := &core{opener: o, shape: set.View().Manifest.Shape, buckets: set, observer: &observer{owned: o.Home.Owned}}
	c.encoder = write.Encoder{Keyspace: c.shape.Keyspace(), Limits: func() backend.Limits { return set.View().Limits }}
	c.pipeline = write.New(write.Config{
		Room: min(o.Memory/2, journal.MaxFrame), Relaxed: o.options.Relaxed, Logger: o.Logger.With("store", o.Places.Home()),
		Limits: c.encoder.Limits, Writable: c.writable,
	}, log, replayed)
	c.checkpointer = write.NewCheckpointer(c.pipeline, func(ctx context.Context, frozen *pending.Table, next shard.Label, urgent func() bool) error {
		return c.countDamage(set.Checkpoint(ctx, frozen.Ops(), next, urgent))
	})
	c.reader = &read.Reader{Config: read.Config{
		Buckets: set, Tables: c.pipeline.Tables, Keyspace: c.encoder.Keyspace, Memory: o.Memory, Usable: c.usable, Owned: o.Home.Owned,
	}}
	c.transactions = txn.NewManager(c.pipeline, c.reader)
	c.mover = mover.New(set, writes{c})
	c.verifier = integrity.NewVerifier(set, journaling{c.pipeline, c.checkpointer})
	if !o.ReadOnly {
		c.pipeline.Start()
		c.checkpointer.Start()
	}
	return c
}

// writes is the write path as the mover sees it.
type writes struct{ *core }

func (w writes) Next() shard.Label         { return w.pipeline.Next() }
func (w writes) Pending() []*pending.Table { return w.pipeline.Tables().List() }

func (w writes) CatchUp(ctx context.Context, hurry bool) error {
	if err := w.writable(ctx); err != nil {
		return err
	}
	return w.checkpointer.CatchUp(ctx, hurry)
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
	if c.opener.ReadOnly {
		return ErrReadOnly
	}
	return c.opener.Home.Owned()
}

// Sync makes every write so far durable. Only a Relaxed store needs it.
func (c *core) Sync(ctx context.Context) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	return c.pipeline.Sync(ctx)
}

// Checkpoint moves every write so far from the journal to the buckets. The store
// does that by itself, when its memory for pending writes fills, every 10 seconds
// and at Close. This call goes at full speed, which delays other reads and writes.
func (c *core) Checkpoint(ctx context.Context) error {
	if err := (writes{c}).CatchUp(ctx, true); err != nil {
		return err
	}
	return c.buckets.CheckFiles(ctx) // also when there was nothing to write
}

// Close checkpoints and closes the store, and stops any move. If it fails, all
// durable writes are still in the journal. A second call does nothing.
func (c *core) Close() (err error) {
	c.closeOnce.Do(func() { err = failed("close", c.opener.Places.Home(), c.opener.release(c.shutDown())) })
	return err
}

// shutDown closes all but the home.
func (c *core) shutDown() (err error) {
	c.closed.Store(true)
	c.pipeline.Stop()
	c.checkpointer.Wait()
	if ctx := context.Background(); !c.opener.ReadOnly {
		// The sync answers every waiting writer, even if the checkpoint cannot start.
		if err = c.pipeline.Sync(ctx); err == nil {
			err = c.checkpointer.CatchUp(ctx, true)
		}
	}
	return errors.Join(err, c.buckets.Close(), c.pipeline.Close(err == nil && !c.opener.ReadOnly))
}
