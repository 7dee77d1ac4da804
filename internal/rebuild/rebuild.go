// Package rebuild keeps a store going without some of its buckets (partial.go), and makes
// them anew from the archive (this file).
//
// A rebuild holds off moves and the pruning of the archive, and lists a successor for each
// bucket in the manifest. Then, beside reads, writes and checkpoints:
//
//  1. fill replays the archive up to the epoch at which the old bucket's tally was mirrored,
//     and commits that bucket's share in bounded batches. The manifest notes how many ops have
//     been taken in. A rebuild that was cut off skips that many, if they are still the same ones.
//  2. prove reads the successor back, and compares it with the mirrored tally.
//  3. catchUp replays the epochs that have been checkpointed since. Repeating one is harmless.
//  4. install does the last of that while checkpoints wait, and puts the successor in the
//     old bucket's place with one save of the manifest. The journal has all later writes.
//
// Until that save, the old bucket is untouched, and serves if it can.
package rebuild

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/parallel"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/staging"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/rebalance"
)

// An Archive is a store's history, as stored ops.
type Archive interface {
	// Await returns once the archive has all up to the end of an epoch.
	Await(ctx context.Context, epoch uint64) error
	// Replay visits the ops that take an empty store to the end of an epoch.
	Replay(ctx context.Context, epoch uint64, visit func(backend.Op) error) error
	// ReplayLog visits the ops from the end of one epoch, or somewhat before, to the end of another.
	ReplayLog(ctx context.Context, after, through uint64, visit func(backend.Op) error) error
	// Hold keeps all that the archive has until release is called.
	Hold() (release func())
}

// Config is what a Rebuilder needs from its store.
type Config struct {
	Set          *buckets.Set
	Archive      Archive // nil if there is none
	Pipeline     *write.Pipeline
	Checkpointer *write.Checkpointer
	Snapshots    *read.Snapshots
	// BetweenMoves runs work while no move is being prepared.
	BetweenMoves func(ctx context.Context, work func() error) error
}

// A Rebuilder is safe for concurrent use.
type Rebuilder struct {
	Config
	stop atomic.Pointer[context.CancelCauseFunc] // of the rebuild that is running

	mu      sync.Mutex
	release func() // the archive's hold, while a bucket is missing
	dropped uint64 // the sequence number of the last table whose checkpoint dropped a write
}

// New returns the rebuilder of a store. It must come before the archive is first pruned.
func New(config Config) *Rebuilder {
	r := &Rebuilder{Config: config}
	r.holdArchive()
	return r
}

var (
	errNoArchive = errors.New("the store has no archive")
	errRunning   = errors.New("another rebuild is running: wait for it to end")
	errRebuilt   = fmt.Errorf("%w: the snapshot has ended, since a bucket that was missing has been written to and rebuilt; take a new one", backend.ErrClosed)
)

// Rebuild makes the buckets with some IDs anew, or all that are missing.
func (r *Rebuilder) Rebuild(ctx context.Context, ids []int, o rebalance.Options) (report rebalance.Report, err error) {
	if o.Rate < 0 {
		return report, fmt.Errorf("a rate of %d: give bytes a second, or 0 for no limit", o.Rate)
	}
	if o.Fresh || len(o.Weights) > 0 {
		return report, errors.New("a rebuild takes neither weights nor a fresh set of buckets")
	}
	places, err := r.Set.Config().Places.Stored(o.Locations)
	if err != nil {
		return report, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if !r.stop.CompareAndSwap(nil, &stop) {
		return report, errRunning
	}
	defer r.stop.Store(nil)
	if r.Archive != nil {
		defer r.Archive.Hold()()
	}
	defer r.holdArchive()

	j := &job{Rebuilder: r, meter: meter{options: o}}
	err = j.run(ctx, ids, places, o.Engine)
	if errors.Is(err, errDiverged) {
		err = j.run(ctx, ids, places, o.Engine)
	}
	if err != nil && errors.Is(context.Cause(ctx), rebalance.ErrStopped) {
		err = rebalance.ErrStopped
	}
	return j.report, err
}

// Stop ends the rebuild that is running, and reports whether there was one.
func (r *Rebuilder) Stop() bool {
	stop := r.stop.Load()
	if stop != nil {
		(*stop)(rebalance.ErrStopped)
	}
	return stop != nil
}

// A job is one call of Rebuild.
type job struct {
	*Rebuilder
	meter meter
	// continued is set if it goes on with what an earlier call has filled.
	continued bool
	report    rebalance.Report // of the buckets that have been installed
}

func (j *job) run(ctx context.Context, ids []int, places []string, engine string) (err error) {
	var all []*staging.Successor
	defer func() {
		// This fails only once the store is closed, which closes the successors too.
		_ = j.Set.WithWriteLock(context.Background(), func(w *buckets.Writer) error {
			err = errors.Join(err, w.Roster.Release(context.WithoutCancel(ctx)))
			return nil
		})
	}()
	if err := j.BetweenMoves(ctx, func() error {
		return j.Set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
			all, err = j.begin(ctx, w, ids, places, engine)
			return err
		})
	}); err != nil || len(all) == 0 {
		return err
	}
	defer headroom.Join(func() headroom.Contents { return headroom.Contents{Buckets: occupants(all)} }).Leave()
	defer func() {
		if errors.Is(err, backend.ErrNoSpace) {
			err = errors.Join(err, j.giveRoomBack(context.WithoutCancel(ctx), all))
		}
	}()
	log := j.Set.Config().Logger
	log.Info("ringshard: rebuild started", "buckets", j.meter.start(all))
	j.continued = slices.ContainsFunc(all, func(next *staging.Successor) bool { return next.Tally().Keys > 0 })
	for _, group := range groups(all) {
		if err := j.fill(ctx, group); err != nil {
			return err
		}
	}
	// Buckets that were lost together have been filled in one pass. They are read back at once, too.
	// One that fails there does not keep those before it from being installed.
	failures := make([]error, len(all))
	_ = inLanes(all, func(i int) error {
		failures[i] = j.proveAndTrim(ctx, all[i])
		return nil
	})
	for i, next := range all {
		if failures[i] != nil {
			return failures[i]
		}
		if err := j.finish(ctx, next); err != nil {
			return err
		}
		j.report.Keys, j.report.Bytes = j.report.Keys+j.meter.final[next].Keys, j.report.Bytes+j.meter.final[next].Bytes
	}
	log.Info("ringshard: rebuild finished", "keys", j.report.Keys, "bytes", j.report.Bytes)
	j.meter.report(false)
	return nil
}

func (j *job) begin(ctx context.Context, w *buckets.Writer, ids []int, places []string, engine string) (all []*staging.Successor, err error) {
	if w.Partial {
		w.Absences.Probe(ctx, true)
	}
	if j.Archive == nil && (len(ids) > 0 || w.View().Whole() != nil) {
		return nil, fmt.Errorf("%w to rebuild from: bring the bucket back, restore a backup, or salvage the store", errNoArchive)
	} else if j.Archive == nil {
		return nil, nil
	}
	serials, err := w.Absences.ToRebuild(ctx, ids)
	for i := 0; i < len(serials) && err == nil; i++ {
		var place *string
		if len(places) > 0 {
			place = new(buckets.RoundRobin(places, i))
		}
		var next *staging.Successor
		next, err = staging.OpenSuccessor(ctx, w, serials[i], place, engine)
		all = append(all, next)
	}
	return all, err
}

// groups returns the successors that are yet to be filled, with those together that
// need the same part of the archive.
func groups(all []*staging.Successor) (groups [][]*staging.Successor) {
	for _, next := range all {
		if next.Progress.Proved {
			continue
		}
		i := slices.IndexFunc(groups, func(group []*staging.Successor) bool {
			first := group[0]
			return first.MirroredAt == next.MirroredAt && first.Progress.Ops == next.Progress.Ops && first.Progress.Digest == next.Progress.Digest
		})
		if i < 0 {
			i, groups = len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], next)
	}
	return groups
}

// inLanes calls work with the index of each successor, on all of their places at once.
func inLanes(group []*staging.Successor, work func(i int) error) error {
	indexes := make([]int, len(group))
	for i := range indexes {
		indexes[i] = i
	}
	return parallel.InLanes(parallel.Workers(true), indexes, func(i int) string { return group[i].Place() }, work)
}

// proveAndTrim reads back a successor that has been filled. It can run for several at once.
func (j *job) proveAndTrim(ctx context.Context, next *staging.Successor) error {
	if !next.Progress.Proved {
		if err := j.prove(ctx, next); err != nil {
			return err
		}
	}
	return next.Trim(ctx)
}

// finish takes a successor that has been proved to its installation.
func (j *job) finish(ctx context.Context, next *staging.Successor) error {
	// The first round can take long, and the second leaves little for the one that checkpoints wait for.
	for range 2 {
		if err := j.catchUp(ctx, next, j.meter.advance); err != nil {
			return err
		}
	}
	return j.Checkpointer.Pause(ctx, func() error {
		if err := j.catchUp(ctx, next, func(context.Context, int64) error { return nil }); err != nil {
			return err
		}
		return j.install(ctx, next)
	})
}

func (j *job) prove(ctx context.Context, next *staging.Successor) error {
	err := next.Prove(ctx)
	if errors.Is(err, staging.ErrUnproved) {
		if j.continued {
			err = errDiverged
		}
		return errors.Join(err, j.abandon(ctx, next))
	} else if err != nil {
		return err
	}
	next.Progress.Proved, next.Progress.Epoch = true, next.MirroredAt
	return j.noteProgress(ctx, next)
}

func (j *job) install(ctx context.Context, next *staging.Successor) error {
	ops, _ := pending.Merge(j.Pipeline.Tables().Views(pending.Latest))
	for _, op := range ops {
		if op.Value != nil && next.Wants(op.Key) {
			keySize, valueSize := record.Sizes(op.Key, op.Value)
			if err := write.CheckSizes(next.Limits(), keySize, valueSize); err != nil {
				return fmt.Errorf("%s does not fit the new bucket %d, so give another location: %w", record.Describe(op.Key), next.ID(), err)
			}
		}
	}
	// No before-image was kept of what a dropped write replaced.
	j.mu.Lock()
	dropped := j.dropped
	j.mu.Unlock()
	j.Snapshots.End(dropped, errRebuilt)
	j.meter.final[next] = next.Tally()
	// The old bucket may have lost records without a sign, so that scans found nothing where the new one has some.
	defer func() { j.Pipeline.Tables().ForgetGaps() }()
	return j.Set.WithArchive(ctx, j.await, func() error {
		return j.Set.WithWriteLock(ctx, func(w *buckets.Writer) error { return next.Install(context.WithoutCancel(ctx), w) })
	})
}

func (j *job) noteProgress(ctx context.Context, group ...*staging.Successor) error {
	return j.Set.WithWriteLock(ctx, func(w *buckets.Writer) error { return staging.NoteProgress(ctx, w, group...) })
}

func (j *job) abandon(ctx context.Context, group ...*staging.Successor) error {
	return j.Set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		for _, next := range group {
			err = errors.Join(err, next.Abandon(ctx, w))
		}
		return err
	})
}
