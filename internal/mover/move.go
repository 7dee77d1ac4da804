package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// Writes is the part of a store that a move must keep in step with.
type Writes interface {
	// CatchUp puts every write so far in the buckets. Without hurry, it spares latency.
	CatchUp(ctx context.Context, hurry bool) error
	// Next returns a record ID above all that are in the buckets.
	Next() shard.Label
	// Pending returns the writes that are not in the buckets yet, newest first.
	Pending() []pending.View
}

// A Mover runs the moves of one store. It is safe for concurrent use.
type Mover struct {
	// Began, if set before the first move, is told of each manifest that begins a move or an abort. It must not block.
	Began func(*manifest.Manifest)

	set       *buckets.Set
	writes    Writes
	preparing ctxmutex.Mutex // held while buckets are made for a move
	calls     calls
	ballast   headroom.Ballast    // for the abort of the unfinished move
	current   atomic.Pointer[job] // of the manifest's move, or nil; replaced under the write lock
}

// New returns the mover of a set of buckets.
func New(set *buckets.Set, writes Writes) *Mover {
	return &Mover{set: set, writes: writes, preparing: ctxmutex.New()}
}

var errAborted = fmt.Errorf("%w: it was aborted", rebalance.ErrStopped)

// Move begins or continues a move, and runs it to its end. Several calls for the
// same move share its steps. It holds no lock while it calls r.Progress or logs.
func (m *Mover) Move(ctx context.Context, r Request) (report rebalance.Report, err error) {
	if r, err = r.normalize(m.set.Config().Places); err != nil {
		return report, err
	}
	ctx, leave := m.calls.enter(ctx, r.Mandate == nil)
	defer leave()
	defer func() {
		if errors.Is(err, context.Canceled) && errors.Is(context.Cause(ctx), rebalance.ErrStopped) {
			err = rebalance.ErrStopped
		}
	}()
	for {
		report, err = m.attempt(ctx, r)
		if ahead, ok := errors.AsType[*policyAhead](err); ok {
			if err := m.overtake(ctx, ahead.move, r); err != nil {
				return report, err
			}
		} else if r.Mandate != nil || !errors.Is(err, ErrOutdated) {
			return report, err
		}
	}
}

// attempt is Move for a request that nothing else has come before.
func (m *Mover) attempt(ctx context.Context, r Request) (report rebalance.Report, err error) {
	if hurry := limitOf(r.Rate) == 0; r.Kind == rebalance.Balance {
		_ = m.writes.CatchUp(ctx, hurry) // prepare decides whether a failure matters
		if r.weighed, err = m.weigh(ctx, r, hurry); err != nil {
			return report, err
		} else if r.weighed != nil {
			report.Oversized = r.weighed.oversized
		}
	}
	job, begun, err := m.prepare(ctx, r)
	log := m.set.Config().Logger
	if begun {
		log.Info("ringshard: move started", "move", job.progress().Move.String())
	}
	if err != nil || job == nil {
		return report, err
	}
	report.Oversized = job.move.Load().Oversized
	defer job.pace.join()()
	var spaces [2]workspace
	for {
		fate := job.fate()
		if fate == aborted {
			return report, errAborted
		}
		if r.Progress != nil {
			r.Progress(job.progressAs(fate))
		}
		if fate == finished {
			return report, nil
		}
		if err := job.pace.wait(ctx, job.ended, m.set.Closing()); err != nil {
			return report, err
		}
		var last bool
		err := m.set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
			var moved record.Tally
			moved, last, err = m.advance(ctx, w, job, &spaces)
			report.Keys, report.Bytes = report.Keys+moved.Keys, report.Bytes+moved.Bytes
			return err
		})
		if err != nil {
			return report, err
		}
		if last {
			p := job.progress()
			log.Info("ringshard: move finished", "move", p.Move.String(), "keys", p.Keys, "bytes", p.Bytes)
		}
	}
}

// advance takes one turn of a move or, if no step is left, ends it and reports that.
func (m *Mover) advance(ctx context.Context, w *buckets.Writer, job *job, spaces *[2]workspace) (moved record.Tally, last bool, err error) {
	if job.fate() != unfinished {
		return moved, false, nil
	}
	if err := w.Absences.CheckMovable(); err != nil {
		return moved, false, err
	}
	// A step is short, and stopping halfway would only make work.
	ctx, stopped := context.WithoutCancel(ctx), ctx.Err
	began, view, move := time.Now(), w.View(), w.Manifest().Move
	p := job.pace.next(stepSize(ctx, w, job.receivers), len(view.ByLane(move.Sources, false)))
	p.outdated = func() bool { return stopped() != nil || job.pace.limit() != 0 }
	moved, more, err := takeTurn(ctx, w, p.overlapped(view, move, job.receivers), spaces)
	if more {
		job.pace.spend(moved.Bytes, time.Since(began))
		job.amend(w, func(move *manifest.Move) {
			move.Moved.Keys, move.Moved.Bytes = move.Moved.Keys+moved.Keys, move.Moved.Bytes+moved.Bytes
		})
	}
	if err != nil {
		_ = w.Recover(ctx) // frees the space of any copies early; the next writer tries again
		return moved, false, err
	}
	if !more {
		m.ballast.Drop()
		if err := finish(ctx, w); err != nil {
			return moved, false, err
		}
		m.current.Store(nil)
		job.end(finished)
		return moved, true, nil
	}
	return moved, false, nil
}

// BetweenMoves runs work while no move is being prepared.
func (m *Mover) BetweenMoves(ctx context.Context, work func() error) error {
	if err := m.preparing.Lock(ctx); err != nil {
		return err
	}
	defer m.preparing.Unlock()
	return work()
}

// jobOf returns the job of the manifest's move, which must exist.
func (m *Mover) jobOf(w *buckets.Writer) *job {
	if m.current.Load() == nil {
		m.current.Store(newJob(w.Manifest().Move))
	}
	return m.current.Load()
}

// Progress returns how far the manifest's move has got.
func (m *Mover) Progress(move *manifest.Move) rebalance.Progress {
	if job := m.current.Load(); job != nil && job.move.Load().Number == move.Number {
		return job.progress()
	}
	return newJob(move).progress()
}

// SetRate changes the rate limit of the running move, and reports whether there is
// one. The limit holds at once. It is stored before SetRate returns, unless the
// buckets are stuck or failing; then the move's next step stores it.
func (m *Mover) SetRate(bytesPerSecond int64) bool {
	job := m.current.Load()
	if job == nil || !job.pace.running() {
		return false
	}
	m.setRate(job, bytesPerSecond)
	return true
}

func (m *Mover) setRate(job *job, bytesPerSecond int64) {
	const patience = 2 * time.Second
	if job.pace.setRate(bytesPerSecond) {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		_ = m.set.WithWriteLock(ctx, func(w *buckets.Writer) error { return job.storeRate(context.WithoutCancel(ctx), w) })
	}
}

// Stop ends the calls that are running a move, and reports whether there were any.
func (m *Mover) Stop() bool { return m.calls.stop() }

// Close gives back the room that is set aside for an abort, and sets none aside from then on.
func (m *Mover) Close() { m.ballast.Close() }

// cloneMove returns a copy that shares no memory with move.
func cloneMove(move rebalance.Move) rebalance.Move {
	move.IDs = slices.Clone(move.IDs)
	return move
}
