package mover

import (
	"context"
	"slices"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/rebalance"
)

// prepare returns the move that r asks for, having begun it if it is new, or nil
// if there is nothing to do.
func (m *Mover) prepare(ctx context.Context, r Request) (move *manifest.Move, err error) {
	if err := m.preparing.Lock(ctx); err != nil {
		return nil, err
	}
	defer m.preparing.Unlock()
	defer func() {
		if move == nil { // take back any bucket that was made for it
			_ = m.set.WithWriteLock(context.Background(), func(w *buckets.Writer) error { // fails only once closed
				w.RemoveRetired(context.WithoutCancel(ctx))
				return nil
			})
		}
	}()

	// The new buckets come first. Their limits then apply to writes, so the
	// checkpoint and the survey that follow see every record too large for them.
	var what intent
	var next *manifest.Manifest
	var cursors map[int][]byte
	err = m.set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		w.GiveUpLost(ctx)
		if r.Kind == rebalance.Abort {
			if err := w.Recover(ctx); err != nil {
				return err
			}
		}
		cursors = w.Cursors()
		if what, next, err = design(m.set.Config().Places, w.Manifest(), cursors, m.writes.Next(), r); err == nil && what != nothing {
			err = w.CheckTarget(next)
		}
		if err != nil || what != begin {
			return err
		}
		if cursors = nil; r.Kind == rebalance.Abort { // before another step can move a cursor
			return m.begin(ctx, w, next)
		}
		return createTargets(ctx, w, next)
	})
	if err != nil || what == nothing {
		return nil, err
	}
	// A move that has begun goes on even if checkpoints fail: it may be the way
	// off a full disk.
	fresh := what == begin && r.Kind != rebalance.Abort
	if err := m.writes.CatchUp(ctx, r.Rate == 0); err != nil && (fresh || ctx.Err() != nil) {
		return nil, err
	}
	s, err := m.survey(ctx, next, cursors, r.Rate == 0)
	if err == nil && fresh {
		err = m.admit(s)
	}
	if err != nil {
		return nil, err
	}
	err = m.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		if fresh {
			if err := m.begin(ctx, w, next); err != nil {
				return err
			}
		}
		if move = next.Move; w.Manifest().Move != nil && w.Manifest().Move.Number == move.Number {
			total := rebalance.Report{Keys: move.Moved.Keys + s.total.Keys, Bytes: move.Moved.Bytes + s.total.Bytes}
			w.AmendMove(func(move *manifest.Move) { move.Total = total })
			move = w.Manifest().Move
		}
		return nil
	})
	return move, err
}

// createTargets lists and creates the buckets that next's move needs.
func createTargets(ctx context.Context, w *buckets.Writer, next *manifest.Manifest) error {
	listed := w.Manifest().Clone()
	listed.Buckets, listed.Serials = next.Buckets, next.Serials
	if err := w.Save(ctx, listed); err != nil {
		return err
	}
	to, shape := &next.Move.To, &next.Shape
	var needed []int
	for slot, serial := range to.Buckets {
		if to.Rule != layout.Window || (slot-shape.First+shape.Buckets)%shape.Buckets < shape.Window {
			needed = append(needed, serial)
		}
	}
	err := w.Create(ctx, needed)
	w.Publish(nil)
	return err
}

// begin puts next's move in force.
func (m *Mover) begin(ctx context.Context, w *buckets.Writer, next *manifest.Manifest) error {
	if err := w.Recover(ctx); err != nil {
		return err
	}
	was, begun := w.Manifest().Move, w.Manifest().Clone()
	begun.Move, begun.Moves, begun.Engines = new(*next.Move), next.Moves, next.Engines
	if was == nil && begun.Shape.Records { // records have been appended since the design
		begun.Move.End = m.writes.Next()
		begun.Move.Sources = slices.DeleteFunc(slices.Clone(begun.Layout.Sources(begun.Shape.Span(begun.Move.End), &begun.Move.To.Layout)),
			func(serial int) bool { return w.Bucket(serial) == nil })
	}
	if err := w.Save(ctx, begun); err != nil {
		return err
	}
	if was != nil {
		m.aborted = was.Number
	}
	w.Publish(nil)
	w.Logger.Info("ringshard: move started", "move", begun.Move.Request.String())
	return nil
}
