// Package core opens a store's parts and wires them together, for package store and for the
// packages that offer another library's API over it. It checks no argument of a user's call.
//
// An [Opener] takes a location to a [Core]: it claims the home, attaches the archive, opens
// the buckets and replays the journal. A [Handle] is how a package above store reaches that core.
package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/bulk"
	"github.com/ringshard/ringshard/internal/expiry"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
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

// A Core is the parts of one open store, and knows whether it is still open. Each part owns
// its state and its lock. The fields do not change once the store has been handed to its user.
//
// The lock order is: the sweeper's, the priority of a transaction, the mover's preparing lock
// or the headroom guard's, the checkpointer's lock, the buckets' write lock, the journal's lock,
// the queue's mutex, the list of snapshots, the routing, the before-images, and last a
// pending table.
type Core struct {
	Opener *Opener
	Shape  manifest.Shape
	// Damage counts the times that damage has been met.
	Damage atomic.Int64

	Encoder      write.Encoder
	Buckets      *buckets.Set
	Pipeline     *write.Pipeline
	Checkpointer *write.Checkpointer
	Reader       *read.Reader
	Live         read.Source
	Snapshots    *read.Snapshots
	Sweeper      *expiry.Sweeper
	Transactions *txn.Manager
	Mover        *mover.Mover
	Policy       *policy.Runner   // nil without one
	Spreader     *policy.Spreader // nil unless the store is still to spread by itself
	Rebuilder    *rebuild.Rebuilder
	Verifier     *integrity.Verifier
	Archive      *archive.Shipper // nil if nothing is shipped

	guard      *headroom.Guard
	background *background
	closed     atomic.Bool
	closeOnce  sync.Once
	justMade   bool // see CloseNew
}

func newCore(o *Opener, set *buckets.Set, log journal.Journal, replayed *write.Replayed, shipper *archive.Shipper) *Core {
	c := &Core{Opener: o, Shape: set.View().Manifest.Shape, Buckets: set, background: newBackground()}
	c.Encoder = write.Encoder{Keyspace: c.Shape.Keyspace(), Limits: func() backend.Limits { return set.View().Limits }, Now: o.Now}
	logger := o.Logger.With("store", o.Places.Home())
	writing := write.Config{
		Room: min(o.Memory/2, journal.MaxFrame), Relaxed: o.Relaxed, Logger: logger,
		Limits: c.Encoder.Limits, Writable: c.Writable, Admit: c.admit,
	}
	// On a full disk the upgrade can wait until it is needed. Only format 1 lacks some of the journal's ops.
	if !o.ReadOnly && set.Upgrade(context.Background()) != nil && set.View().Manifest.Before(2) {
		writing.Upgrade = set.Upgrade
	}
	writing.Current = set.Upgraded
	if c.Archive = shipper; shipper != nil {
		writing.Tap = shipper.Log()
	}
	writing.Reachable = func(w *write.Write, next shard.Label) error { return c.Rebuilder.Admit(w, next) }
	c.Pipeline = write.New(writing, log, replayed)
	c.guard = headroom.NewGuard(writes{c})
	c.Checkpointer = write.NewCheckpointer(c.Pipeline, c.checkpoint)
	c.Reader = &read.Reader{
		Buckets: set, Tables: c.Pipeline.Tables, Keyspace: c.Encoder.Keyspace, Memory: o.Memory,
		Usable: c.Usable, Owned: o.Home.Owned, Now: o.Now,
	}
	c.Live, c.Snapshots = c.Reader.Published(), read.NewSnapshots(c.Reader, o.Places.Home(), os.TempDir())
	c.Transactions = txn.NewManager(c.Pipeline, c.Reader, c.Snapshots)
	sweeping := expiry.Config{Reader: c.Reader, Transactions: c.Transactions, Sync: c.Pipeline.Sync, Logger: logger}
	c.Sweeper = expiry.New(sweeping, set.View().Manifest.Expiry)
	c.Mover = mover.New(set, writes{c})
	if shipper != nil {
		c.Mover.Began = shipper.Reshaped
	}
	c.Verifier = integrity.NewVerifier(set, journaling{c.Pipeline, c.Checkpointer})
	c.startRebuilder()
	if !o.ReadOnly {
		c.Pipeline.Start()
		c.Checkpointer.Start()
		c.background.Go(c.Sweeper.Run)
	}
	return c
}

// startRebuilder comes after the other parts are made, and before they are started.
func (c *Core) startRebuilder() {
	config := rebuild.Config{
		Set: c.Buckets, Pipeline: c.Pipeline, Checkpointer: c.Checkpointer, Snapshots: c.Snapshots, BetweenMoves: c.Mover.BetweenMoves,
	}
	if c.Archive != nil {
		config.Archive = c.Archive.History()
	}
	if c.Rebuilder = rebuild.New(config); c.Opener.Partial {
		c.background.Go(c.Rebuilder.Watch)
	}
}

// StartPolicy runs the policy of the settings, or else any of the store's own, on a store that is being handed to its user.
func (c *Core) StartPolicy() {
	o := c.Opener
	parts := policy.Parts{Buckets: c.Buckets, Mover: c.Mover, Writes: writes{c}, Writable: c.Writable, Failed: c.CountDamage}
	switch {
	case o.ReadOnly:
	case o.Policy != nil:
		c.Policy = policy.New(*o.Policy, parts, o.Logger.With("store", o.Places.Home()))
		c.background.Go(c.Policy.Run)
	case policy.Waits(c.Buckets.View().Manifest):
		c.Spreader = policy.NewSpreader(parts, c.peek, o.Logger.With("store", o.Places.Home()))
		c.background.Go(c.Spreader.Run)
	}
}

// NewLoader returns the loader for one load, which the caller must close.
func (c *Core) NewLoader() *bulk.Loader {
	return bulk.NewLoader(bulk.Config{
		Buckets: c.Buckets, Pipeline: c.Pipeline, Checkpointer: c.Checkpointer, Reader: c.Reader, Snapshots: c.Snapshots,
		Hold: func(ctx context.Context, work func() error) error {
			return c.Sweeper.Hold(ctx, func() error { return c.Mover.BetweenMoves(ctx, work) })
		},
		Expiring: c.Sweeper.Checkpointing, After: cmp.Or(c.Opener.SortAfter, max(c.Opener.Memory/4, 32<<20)),
	})
}

// journaling is the write path as the verifier sees it.
type journaling struct {
	*write.Pipeline
	*write.Checkpointer
}

// checkpoint is writeFrozen, which may also have the room that is set aside for a way out of a full disk.
func (c *Core) checkpoint(ctx context.Context, frozen *pending.Table, next shard.Label, urgent func() bool) error {
	err := c.writeFrozen(ctx, frozen, next, urgent)
	if errors.Is(err, backend.ErrNoSpace) && c.guard.DropBallast(ctx) {
		return c.writeFrozen(ctx, frozen, next, urgent)
	}
	return err
}

// writeFrozen writes a frozen table to the buckets, and keeps what it replaces for the snapshots.
func (c *Core) writeFrozen(ctx context.Context, frozen *pending.Table, next shard.Label, urgent func() bool) error {
	epoch := buckets.Epoch{Writes: frozen.View(pending.Latest), Next: next, Expiry: c.Sweeper.Checkpointing(frozen.Expiry()), Urgent: urgent}
	if c.Archive != nil {
		if err := c.Archive.Checkpointing(ctx, urgent()); err != nil {
			return err
		}
		epoch.Ending = c.Archive.Checkpointed
	}
	epoch.Progress = c.Pipeline.CheckpointProgress
	return c.CountDamage(c.Snapshots.Preserve(frozen, func(replaced func(key, old []byte)) error {
		epoch.Replaced = replaced
		return c.Rebuilder.Checkpoint(ctx, epoch.Writes.Seq, func() error { return c.Buckets.Checkpoint(ctx, epoch) })
	}))
}

// writes is the write path as the mover and the guard of the disks see it.
type writes struct{ *Core }

func (w writes) Backlog() int64          { return w.Pipeline.Tables().Size() }
func (w writes) Next() shard.Label       { return w.Pipeline.Next() }
func (w writes) Pending() []pending.View { return w.Pipeline.Tables().Views(pending.Published) }

func (w writes) CatchUp(ctx context.Context, hurry bool) error {
	if err := w.Writable(ctx); err != nil {
		return err
	}
	return w.Checkpointer.CatchUp(ctx, hurry)
}

// Usable returns an error if the store is closed or ctx is done.
func (c *Core) Usable(ctx context.Context) error {
	if c.closed.Load() {
		return backend.ErrClosed
	}
	return ctx.Err()
}

// Writable is Usable for a change: it also refuses a store that is read-only, or has another owner.
func (c *Core) Writable(ctx context.Context) error {
	if err := c.Usable(ctx); err != nil {
		return err
	}
	if c.Opener.ReadOnly {
		return backend.ErrReadOnly
	}
	return c.Opener.Home.Owned()
}

// CountDamage counts an error that reports damage. To a former owner its successor's
// writes look like damage, so it gets ErrNotOwner instead.
func (c *Core) CountDamage(err error) error {
	if err == nil || !errors.Is(err, backend.ErrCorrupt) {
		return err
	}
	if lost := c.Opener.Home.Owned(); lost != nil {
		return lost
	}
	c.Damage.Add(1)
	return err
}

// CatchUpIfAble checkpoints if it can, for a call that is useful even if it cannot.
func (c *Core) CatchUpIfAble(ctx context.Context) error {
	_ = writes{c}.CatchUp(ctx, false) // a failed checkpoint is logged, and Stats reports it
	if err := c.Usable(ctx); err != nil {
		return err
	}
	return c.Opener.Home.Owned()
}

// Checkpoint moves every write so far to the buckets, at full speed, and checks the files that the next opening needs.
func (c *Core) Checkpoint(ctx context.Context) error {
	defer c.Opener.Log.Flush()
	if err := (writes{c}).CatchUp(ctx, true); err != nil {
		return err
	}
	return errors.Join(c.keepJournal(ctx), c.Buckets.CheckFiles(ctx)) // also when there was nothing to write
}

// Count returns the tally of the whole store, pending writes included, and in unread why some bucket
// could not be read. If describe is not nil, it sees each bucket's tally or failure under the same write lock.
func (c *Core) Count(
	ctx context.Context, describe func(w *buckets.Writer, tallies map[int]record.Tally, failures map[int]error),
) (total record.Tally, unread, err error) {
	if err := errors.Join(c.Usable(ctx), c.Opener.Home.Owned()); err != nil {
		return total, nil, err
	}
	c.Rebuilder.Probe(ctx, false)
	err = c.Buckets.WithTallies(ctx, writes{c}.Pending, func(w *buckets.Writer, tallies map[int]record.Tally, failures map[int]error) {
		for serial, t := range tallies {
			total, unread = total.Plus(t), cmp.Or(unread, failures[serial])
		}
		if describe != nil {
			describe(w, tallies, failures)
		}
	})
	return total, unread, cmp.Or(c.Opener.Home.Owned(), err)
}

// keepJournal renews a journal that has been overwritten in place, and reports that. It
// follows a checkpoint, which must not fail for this: the writes are only in memory then.
func (c *Core) keepJournal(ctx context.Context) error {
	var overwritten bool
	err := c.Pipeline.WithJournal(ctx, func(j journal.Journal) (err error) {
		overwritten, err = journal.Overwritten(j)
		return err
	})
	if !overwritten {
		return err
	}
	if err := c.Checkpointer.RenewJournal(ctx); err != nil {
		return fmt.Errorf("%w: the journal was overwritten while the store was open: %w", backend.ErrCorrupt, err)
	}
	return fmt.Errorf("%w: the journal was overwritten while the store was open, and is written again", backend.ErrCorrupt)
}

// Closing returns a context that is done once the store begins to close.
func (c *Core) Closing() context.Context { return c.background.ctx }

// Close shuts the store down and gives its home up. A second call does nothing.
func (c *Core) Close() (err error) {
	defer c.Opener.Log.Flush()
	c.closeOnce.Do(func() { err = c.Opener.Release(c.shutDown(c.closesLightly)) })
	return err
}

// Destroy closes a store that no user has seen, and removes its buckets, wherever they are.
func (c *Core) Destroy(ctx context.Context) (err error) {
	c.closeOnce.Do(func() {
		m := c.Buckets.View().Manifest
		_ = c.ShutDown() // what it cannot write is not wanted
		err = c.Opener.Release(buckets.Destroy(ctx, c.Opener.Config, m))
	})
	return err
}

// ShutDown closes all but the home. Unlike Close, it always leaves the journal empty, or fails.
func (c *Core) ShutDown() error { return c.shutDown(func(context.Context) bool { return false }) }

func (c *Core) shutDown(lightly func(context.Context) bool) (err error) {
	defer c.guard.Close()
	c.background.stop()
	c.Mover.Close() // the last checkpoint may need its room
	if c.Archive != nil {
		c.Archive.Drain()
		defer func() { err = errors.Join(err, c.Archive.Close()) }()
	}
	c.closed.Store(true)
	c.Snapshots.Close()
	c.Pipeline.Stop()
	c.Checkpointer.Wait()
	emptied, err := c.emptyJournal(context.Background(), lightly)
	return errors.Join(err, c.Buckets.Close(), c.Pipeline.Close(emptied))
}

// emptyJournal makes the last checkpoint, if one is due, and reports whether the journal may be cleared.
func (c *Core) emptyJournal(ctx context.Context, lightly func(context.Context) bool) (emptied bool, err error) {
	if c.Opener.ReadOnly {
		return false, nil
	}
	// The sync answers every waiting writer, even if the checkpoint cannot start.
	if err = c.Pipeline.Sync(ctx); err != nil || lightly(ctx) {
		return false, err
	}
	if err = c.Checkpointer.CatchUp(ctx, true); err == nil {
		err = c.keepJournal(ctx)
	}
	return err == nil, err
}
