package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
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
	Pending() []*pending.Table
}

// A Mover runs the moves of one store. It is safe for concurrent use.
type Mover struct {
	set       *buckets.Set
	writes    Writes
	preparing ctxmutex.Mutex // held while buckets are made for a move
	pace      pacer
	aborted   uint64 // the number of the last move that was aborted; guarded by the write lock
}

// New returns the mover of a set of buckets.
func New(set *buckets.Set, writes Writes) *Mover {
	return &Mover{set: set, writes: writes, preparing: ctxmutex.New()}
}

// Move begins or continues a move, and runs it to its end. Several calls for the
// same move share its steps.
func (m *Mover) Move(ctx context.Context, r Request) (report rebalance.Report, err error) {
	if r, err = r.normalize(m.set.Config().Places); err != nil {
		return report, err
	}
	ctx, stop := m.pace.stoppable(ctx)
	defer stop()
	defer func() {
		if errors.Is(err, context.Canceled) && errors.Is(context.Cause(ctx), rebalance.ErrStopped) {
			err = rebalance.ErrStopped
		}
	}()
	move, err := m.prepare(ctx, r)
	if err != nil || move == nil {
		return report, err
	}
	defer m.pace.run(r.Rate)()
	var space workspace
	for progress := m.Progress(move); ; {
		if r.Progress != nil {
			r.Progress(progress)
		}
		if !progress.Running {
			return report, nil
		}
		if err := m.pace.wait(ctx, m.set.Closing()); err != nil {
			return report, err
		}
		err := m.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
			// A step is short, and stopping halfway would only make work.
			moved, finished, err := m.advance(context.WithoutCancel(ctx), w, move, &space)
			report.Keys, report.Bytes = report.Keys+moved.Keys, report.Bytes+moved.Bytes
			if current := w.Manifest().Move; current != nil && current.Number == move.Number {
				move = current
			}
			if progress = m.Progress(move); finished {
				progress.TotalKeys, progress.TotalBytes, progress.Running, progress.ETA = progress.Keys, progress.Bytes, false, 0
			}
			return err
		})
		if err != nil {
			return report, err
		}
	}
}

// advance takes one step of a move or, if none is left, ends it.
func (m *Mover) advance(ctx context.Context, w *buckets.Writer, move *manifest.Move, space *workspace) (moved record.Tally, finished bool, err error) {
	if current := w.Manifest().Move; current == nil || current.Number != move.Number {
		if m.aborted == move.Number {
			return moved, false, fmt.Errorf("%w: it was aborted", rebalance.ErrStopped)
		}
		return moved, true, nil
	}
	moved, more, err := step(ctx, w, m.pace.next(int(min(w.Memory/16, 32<<20))), space)
	if err != nil {
		_ = w.Recover(ctx) // frees the space of any copies early; the next writer tries again
		return moved, false, err
	}
	if !more {
		err := finish(ctx, w)
		return moved, err == nil, err
	}
	m.pace.spend(moved.Bytes)
	w.AmendMove(func(move *manifest.Move) {
		move.Moved.Keys, move.Moved.Bytes = move.Moved.Keys+moved.Keys, move.Moved.Bytes+moved.Bytes
	})
	return moved, false, nil
}

// Progress returns how far a move has got.
func (m *Mover) Progress(move *manifest.Move) rebalance.Progress {
	p := rebalance.Progress{
		Move: move.Request, Keys: move.Moved.Keys, Bytes: move.Moved.Bytes,
		TotalKeys: max(move.Total.Keys, move.Moved.Keys), TotalBytes: max(move.Total.Bytes, move.Moved.Bytes),
	}
	p.Move.IDs = slices.Clone(p.Move.IDs)
	var speed float64
	if p.Running, p.Rate, speed = m.pace.state(); p.Running && speed > 0 {
		p.ETA = time.Duration(min(float64(p.TotalBytes-p.Bytes)/speed, 1e9) * float64(time.Second))
	}
	return p
}

// SetRate changes the rate limit of the running move, and reports whether there is one.
func (m *Mover) SetRate(bytesPerSecond int64) bool { return m.pace.setRate(bytesPerSecond) }

// Stop ends the calls that are running a move, and reports whether there were any.
func (m *Mover) Stop() bool { return m.pace.stop() }
