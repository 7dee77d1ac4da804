package mover

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/rebalance"
)

// abortGrace is what an abort moves before its rate applies, so that taking back a
// move that has hardly begun is immediate, however low its rate.
const abortGrace = 4 << 10

// prepare returns the job of the move that r asks for, or nil if there is nothing to
// do. It reports whether it has begun that move, even if it then fails.
func (m *Mover) prepare(ctx context.Context, r Request) (job *job, begun bool, err error) {
	if err := m.preparing.Lock(ctx); err != nil {
		return nil, false, err
	}
	defer m.preparing.Unlock()
	defer func() {
		if job == nil { // take back any bucket that was made for it
			_ = m.set.WithWriteLock(context.Background(), func(w *buckets.Writer) error { // fails only once closed
				w.Roster.RemoveRetired(context.WithoutCancel(ctx))
				return nil
			})
		}
	}()

	// The new buckets come first. Their limits then apply to writes, so the
	// checkpoint and the survey that follow see every record too large for them.
	var what intent
	var next *manifest.Manifest
	var cursors map[int][]byte
	var before rebalance.Report // what had moved at those cursors
	err = m.set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		if err := m.checkTurn(r, w.Manifest()); err != nil {
			return err
		}
		if r.Kind == rebalance.Abort {
			m.ballast.Drop()
		}
		w.Absences.GiveUpLost(ctx)
		if r.Kind == rebalance.Abort && w.Manifest().Move != nil && w.Absences.CheckMovable() == nil {
			if err := w.Recover(ctx); err != nil {
				return err
			}
			m.jobOf(w).amend(w, func(*manifest.Move) {}) // the abort inherits the latest rate
		}
		if what, next, err = design(m.set.Config().Places, w.Manifest(), w.Cursors(), m.writes.Next(), r); err == nil && what != nothing {
			err = w.Absences.CheckTarget(next)
		}
		switch {
		case err != nil || what == nothing:
			return err
		case what == carryOn:
			job, cursors, before = m.jobOf(w), w.Cursors(), next.Move.Moved
			if r.Mandate != nil {
				job.amend(w, func(move *manifest.Move) { move.Policy = &r.Mandate.Policy })
			}
			if r.Rate != 0 && job.pace.setRate(r.Rate) {
				return job.storeRate(ctx, w)
			}
			return nil
		case r.Kind == rebalance.Abort: // before another step can move a cursor
			job, err = m.begin(ctx, w, next)
			begun = err == nil
			return err
		}
		return createTargets(ctx, w, next)
	})
	if err != nil || what == nothing {
		return job, begun, err
	}
	fresh, hurry := job == nil, next.Move.Options.Rate == 0
	if !fresh {
		hurry = job.pace.limit() == 0
	}
	// A move can be the way off a full disk, so it does not need the checkpoint that
	// such a disk refuses. One that has begun goes on whatever checkpoints do.
	behind := m.writes.CatchUp(ctx, hurry)
	if behind != nil && (ctx.Err() != nil || fresh && !errors.Is(behind, backend.ErrNoSpace)) {
		return job, begun, behind
	}
	var backlog []pending.View
	if behind != nil {
		backlog = m.writes.Pending() // before the survey, which could miss what a checkpoint takes from it
	}
	if hurry && fresh && len(next.Move.Sources) > 0 {
		m.set.Warm(ctx, next.Move.Sources)
	}
	var s *survey
	if fresh && behind == nil {
		s = m.forecast(ctx, next)
	}
	// A forecast asks for more room than the move needs, so only a count may get it refused.
	if s == nil || r.Mandate != nil && r.Mandate.Admit(m.space(s)) != nil {
		s, err = m.survey(ctx, next, cursors, hurry)
	}
	if err == nil && fresh {
		err = m.admit(ctx, s, backlog)
	}
	if err == nil && r.Mandate != nil {
		err = cmp.Or(r.Mandate.Admit(m.space(s)), m.checkTurn(r, m.set.View().Manifest))
	}
	if err != nil {
		return job, begun, err
	}
	total := rebalance.Report{Keys: before.Keys + s.total.Keys, Bytes: before.Bytes + s.total.Bytes}
	err = m.set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		if fresh {
			next.Move.Total = total
			job, err = m.begin(ctx, w, next)
			begun = err == nil
		} else if job.fate() == unfinished {
			job.amend(w, func(move *manifest.Move) { move.Total = total })
		}
		if err == nil && job.fate() == unfinished {
			job.receivers = slices.Sorted(maps.Keys(s.received()))
			m.holdBallast(ctx, s)
		}
		return err
	})
	return job, begun, err
}

// createTargets lists and creates the buckets that next's move needs.
func createTargets(ctx context.Context, w *buckets.Writer, next *manifest.Manifest) error {
	listed := w.Manifest().Clone()
	listed.Buckets, listed.Serials = next.Buckets, next.Serials
	if err := w.Save(ctx, listed); err != nil {
		return err
	}
	var needed []int
	for _, entry := range holders(next, &next.Move.To.Layout) {
		needed = append(needed, entry.Serial)
	}
	err := w.Roster.Create(ctx, needed)
	w.Publish(nil)
	return err
}

// begin puts next's move in force, in place of any that it aborts.
func (m *Mover) begin(ctx context.Context, w *buckets.Writer, next *manifest.Manifest) (*job, error) {
	if err := w.Absences.CheckMovable(); err != nil {
		return nil, err
	}
	if err := w.Recover(ctx); err != nil {
		return nil, err
	}
	was, begun := w.Manifest().Move, w.Manifest().Clone()
	begun.Move, begun.Moves, begun.Engines = new(*next.Move), next.Moves, next.Engines
	if was != nil {
		begun.LastAborted = was.Number
	} else if begun.Shape.Records { // records have been appended since the design
		begun.Move.End = m.writes.Next()
		begun.Move.Sources = slices.DeleteFunc(slices.Clone(begun.Layout.Sources(begun.Shape.Span(begun.Move.End), &begun.Move.To.Layout)),
			func(serial int) bool { return w.Bucket(serial) == nil })
	}
	if err := w.Save(ctx, begun); err != nil {
		return nil, err
	}
	w.Publish(nil)
	if m.Began != nil {
		m.Began(w.Manifest())
	}
	job := newJob(begun.Move)
	if was != nil {
		job.pace.grace = abortGrace
	}
	if undone := m.current.Swap(job); undone != nil {
		undone.end(aborted)
	}
	return job, nil
}
