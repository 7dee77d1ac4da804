package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/expiry"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/integrity"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/policy"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/rebuild"
	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// core is all that Store and Records share: it wires the parts together, and knows
// whether the store is still open. Each part owns its state and its lock.
//
// The lock order is: the sweeper's, the priority of a transaction, the mover's preparing lock
// or the headroom guard's, the checkpointer's lock, the buckets' write lock, the journal's lock,
// the queue's mutex, the list of snapshots, the routing, the before-images, and last a
// pending table.
type core struct {
	opener *opener
	shape  manifest.Shape
	closed atomic.Bool

	encoder      write.Encoder
	buckets      *buckets.Set
	pipeline     *write.Pipeline
	guard        *headroom.Guard
	checkpointer *write.Checkpointer
	reader       *read.Reader
	live         read.Source
	snapshots    *read.Snapshots
	sweeper      *expiry.Sweeper
	transactions *txn.Manager
	mover        *mover.Mover
	policy       *policy.Runner // nil without one
	rebuilder    *rebuild.Rebuilder
	verifier     *integrity.Verifier
	archive      *archive.Shipper // nil if nothing is shipped
	*observer

	background *background
	closeOnce  sync.Once
}

func newCore(o *opener, set *buckets.Set, log journal.Journal, replayed *write.Replayed, shipper *archive.Shipper) *core {
	c := &core{opener: o, shape: set.View().Manifest.Shape, buckets: set, background: newBackground(), observer: &observer{owned: o.Home.Owned}}
	c.encoder = write.Encoder{Keyspace: c.shape.Keyspace(), Limits: func() backend.Limits { return set.View().Limits }, Now: o.options.now}
	logger := o.Logger.With("store", o.Places.Home())
	writing := write.Config{Room: min(o.Memory/2, journal.MaxFrame), Relaxed: o.options.Relaxed, Logger: logger, Limits: c.encoder.Limits, Writable: c.writable}
	writing.Admit = c.admit
	// On a full disk the upgrade can wait until it is needed. Only format 1 lacks some of the journal's ops.
	if !o.ReadOnly && set.Upgrade(context.Background()) != nil && set.View().Manifest.Before(2) {
		writing.Upgrade = set.Upgrade
	}
	if c.archive = shipper; shipper != nil {
		writing.Tap = shipper
	}
	writing.Reachable = func(w *write.Write, next shard.Label) error { return c.rebuilder.Admit(w, next) }
	c.pipeline = write.New(writing, log, replayed)
	c.guard = headroom.NewGuard(writes{c})
	c.checkpointer = write.NewCheckpointer(c.pipeline, c.checkpoint)
	c.reader = &read.Reader{
		Buckets: set, Tables: c.pipeline.Tables, Keyspace: c.encoder.Keyspace, Memory: o.Memory, Usable: c.usable, Owned: o.Home.Owned, Now: o.options.now,
	}
	c.live, c.snapshots = c.reader.Published(), read.NewSnapshots(c.reader, o.Places.Home(), os.TempDir())
	c.transactions = txn.NewManager(c.pipeline, c.reader, c.snapshots)
	c.sweeper = expiry.New(expiry.Config{Reader: c.reader, Transactions: c.transactions, Sync: c.pipeline.Sync, Logger: logger}, set.View().Manifest.Expiry)
	c.mover = mover.New(set, writes{c})
	if shipper != nil {
		c.mover.Began = shipper.Reshaped
	}
	c.verifier = integrity.NewVerifier(set, journaling{c.pipeline, c.checkpointer})
	c.startRebuilder()
	if !o.ReadOnly {
		c.pipeline.Start()
		c.checkpointer.Start()
		c.background.Go(c.sweeper.Run)
	}
	return c
}

// checkpoint writes a frozen table to the buckets, and keeps what it replaces for the snapshots.
func (c *core) checkpoint(ctx context.Context, frozen *pending.Table, next shard.Label, urgent func() bool) error {
	epoch := buckets.Epoch{Writes: frozen.View(pending.Latest), Next: next, Expiry: c.sweeper.Checkpointing(frozen.Expiry()), Urgent: urgent}
	if c.archive != nil {
		c.archive.Checkpointing(ctx, urgent())
		epoch.Ending = c.archive.Checkpointed
	}
	epoch.Progress = c.pipeline.CheckpointProgress
	return c.countDamage(c.snapshots.Preserve(frozen, func(replaced func(key, old []byte)) error {
		epoch.Replaced = replaced
		return c.rebuilder.Checkpoint(ctx, epoch.Writes.Seq, func() error { return c.buckets.Checkpoint(ctx, epoch) })
	}))
}

// writes is the write path as the mover and the guard of the disks see it.
type writes struct{ *core }

func (w writes) Backlog() int64          { return w.pipeline.Tables().Size() }
func (w writes) Next() shard.Label       { return w.pipeline.Next() }
func (w writes) Pending() []pending.View { return w.pipeline.Tables().Views(pending.Published) }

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
	defer c.opener.log.Flush()
	if err := (writes{c}).CatchUp(ctx, true); err != nil {
		return err
	}
	return errors.Join(c.keepJournal(ctx), c.buckets.CheckFiles(ctx)) // also when there was nothing to write
}

// keepJournal renews a journal that has been overwritten in place, and reports that. It
// follows a checkpoint, which must not fail for this: the writes are only in memory then.
func (c *core) keepJournal(ctx context.Context) error {
	var overwritten bool
	err := c.pipeline.WithJournal(ctx, func(j journal.Journal) (err error) {
		overwritten, err = journal.Overwritten(j)
		return err
	})
	if !overwritten {
		return err
	}
	if err := c.checkpointer.RenewJournal(ctx); err != nil {
		return fmt.Errorf("%w: the journal was overwritten while the store was open: %w", ErrCorrupt, err)
	}
	return fmt.Errorf("%w: the journal was overwritten while the store was open, and is written again", ErrCorrupt)
}

// Close checkpoints and closes the store, and stops any move. If it fails, all
// durable writes are still in the journal. A second call does nothing.
//
// With an archive, it ships the last writes and any base that the archive needs. It
// returns an error if the archive keeps failing, or stalls for 10 seconds.
func (c *core) Close() (err error) {
	defer c.opener.log.Flush()
	c.closeOnce.Do(func() { err = failed("close", c.opener.Places.Home(), c.opener.release(c.shutDown())) })
	return err
}

// shutDown closes all but the home.
func (c *core) shutDown() (err error) {
	defer c.guard.Close()
	c.background.stop()
	c.mover.Close() // the last checkpoint may need its room
	if c.archive != nil {
		c.archive.Drain()
		defer func() { err = errors.Join(err, c.archive.Close()) }()
	}
	c.closed.Store(true)
	c.snapshots.Close()
	c.pipeline.Stop()
	c.checkpointer.Wait()
	if ctx := context.Background(); !c.opener.ReadOnly {
		// The sync answers every waiting writer, even if the checkpoint cannot start.
		if err = c.pipeline.Sync(ctx); err == nil {
			err = c.checkpointer.CatchUp(ctx, true)
		}
		if err == nil {
			err = c.keepJournal(ctx)
		}
	}
	return errors.Join(err, c.buckets.Close(), c.pipeline.Close(err == nil && !c.opener.ReadOnly))
}
