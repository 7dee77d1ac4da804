package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// Writes is the part of a store that a move must keep in step with.
type Writes interface {
	// CatchUp puts every write so far in the buckets. Without hurry, it spares latency.
	CatchUp(ctx context.Context, hurry bool) error
	// Next returns a record ID above all that are in the buckets.
	Next() shard.Label
}

// Move begins or continues a move, and runs it to its end. Several calls for the
// same move share its steps.
func (c *Cluster) Move(ctx context.Context, w Writes, r Request) (report rebalance.Report, err error) {
	if r, err = r.normalize(c.Places); err != nil {
		return report, err
	}
	ctx, stop := c.pace.stoppable(ctx)
	defer stop()
	defer func() {
		if errors.Is(err, context.Canceled) && errors.Is(context.Cause(ctx), rebalance.ErrStopped) {
			err = rebalance.ErrStopped
		}
	}()
	move, err := c.prepare(ctx, w, r)
	if err != nil || move == nil {
		return report, err
	}
	defer c.pace.run(r.Rate)()
	var space workspace
	for progress := c.progress(move); ; {
		if r.Progress != nil {
			r.Progress(progress)
		}
		if !progress.Running {
			return report, nil
		}
		if err := c.pace.wait(ctx, c.closing); err != nil {
			return report, err
		}
		err := c.inTurn(ctx, func() error {
			// A step is short, and stopping halfway would only make work.
			moved, finished, err := c.advance(context.WithoutCancel(ctx), move, &space)
			report.Keys, report.Bytes = report.Keys+moved.Keys, report.Bytes+moved.Bytes
			if current := c.manifest.Move; current != nil && current.Number == move.Number {
				move = current
			}
			if progress = c.progress(move); finished {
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
func (c *Cluster) advance(ctx context.Context, move *manifest.Move, space *workspace) (moved record.Tally, finished bool, err error) {
	if current := c.manifest.Move; current == nil || current.Number != move.Number {
		if c.aborted == move.Number {
			return moved, false, fmt.Errorf("%w: it was aborted", rebalance.ErrStopped)
		}
		return moved, true, nil
	}
	moved, more, err := c.step(ctx, c.pace.next(int(min(c.Memory/16, 32<<20))), space)
	if err != nil {
		_ = c.settle(ctx) // frees the space of any copies early; the next writer tries again
		return moved, false, err
	}
	if !more {
		err := c.finish(ctx)
		return moved, err == nil, err
	}
	c.pace.spend(moved.Bytes)
	c.amend(func(m *manifest.Move) {
		m.Moved.Keys, m.Moved.Bytes = m.Moved.Keys+moved.Keys, m.Moved.Bytes+moved.Bytes
	})
	return moved, false, nil
}

// amend changes a move's counts, which are stored with the next write of the manifest.
func (c *Cluster) amend(change func(*manifest.Move)) {
	c.manifest = c.manifest.Clone()
	change(c.manifest.Move)
}

// prepare returns the move that r asks for, having begun it if it is new, or nil
// if there is nothing to do.
func (c *Cluster) prepare(ctx context.Context, w Writes, r Request) (move *manifest.Move, err error) {
	if err := c.preparing.Lock(ctx); err != nil {
		return nil, err
	}
	defer c.preparing.Unlock()
	defer func() {
		if move == nil { // take back any bucket that was made for it
			c.Tidy(context.WithoutCancel(ctx))
		}
	}()

	// The new buckets come first. Their limits then apply to writes, so the
	// checkpoint and the survey that follow see every record too large for them.
	var what intent
	var next *manifest.Manifest
	var cursors map[int][]byte
	err = c.inTurn(ctx, func() (err error) {
		if r.Kind == rebalance.Abort {
			if err := c.settle(ctx); err != nil {
				return err
			}
		}
		cursors = c.cursors()
		if what, next, err = design(c.Places, c.manifest, cursors, w.Next(), r); err != nil || what != begin {
			return err
		}
		if cursors = nil; r.Kind == rebalance.Abort { // before another step can move a cursor
			return c.begin(ctx, w, next)
		}
		return c.provide(ctx, next)
	})
	if err != nil || what == nothing {
		return nil, err
	}
	// A move that has begun goes on even if checkpoints fail: it may be the way
	// off a full disk.
	fresh := what == begin && r.Kind != rebalance.Abort
	if err := w.CatchUp(ctx, r.Rate == 0); err != nil && (fresh || ctx.Err() != nil) {
		return nil, err
	}
	s, err := c.survey(ctx, next, cursors, r.Rate == 0)
	if err == nil && fresh {
		err = c.admit(s)
	}
	if err != nil {
		return nil, err
	}
	err = c.inTurn(ctx, func() error {
		if fresh {
			if err := c.begin(ctx, w, next); err != nil {
				return err
			}
		}
		if move = next.Move; c.manifest.Move != nil && c.manifest.Move.Number == move.Number {
			total := rebalance.Report{Keys: move.Moved.Keys + s.total.Keys, Bytes: move.Moved.Bytes + s.total.Bytes}
			c.amend(func(m *manifest.Move) { m.Total = total })
			move = c.manifest.Move
		}
		return nil
	})
	return move, err
}

// provide lists and creates the buckets that next's move needs.
func (c *Cluster) provide(ctx context.Context, next *manifest.Manifest) error {
	listed := c.manifest.Clone()
	listed.Buckets, listed.Serials = next.Buckets, next.Serials
	if err := c.save(ctx, listed); err != nil {
		return err
	}
	to, shape := &next.Move.To, &next.Shape
	var needed []int
	for slot, serial := range to.Buckets {
		if to.Rule != layout.Window || (slot-shape.First+shape.Buckets)%shape.Buckets < shape.Window {
			needed = append(needed, serial)
		}
	}
	err := c.create(ctx, needed)
	c.publish(nil)
	return err
}

// begin puts next's move in force.
func (c *Cluster) begin(ctx context.Context, w Writes, next *manifest.Manifest) error {
	if err := c.settle(ctx); err != nil {
		return err
	}
	was, m := c.manifest.Move, c.manifest.Clone()
	m.Move, m.Moves, m.Engines = new(*next.Move), next.Moves, next.Engines
	if was == nil && m.Shape.Records { // records have been appended since the design
		m.Move.End = w.Next()
		m.Move.Sources = slices.DeleteFunc(slices.Clone(m.Layout.Sources(m.Shape.Span(m.Move.End), &m.Move.To.Layout)),
			func(serial int) bool { return c.buckets[serial] == nil })
	}
	if err := c.save(ctx, m); err != nil {
		return err
	}
	if was != nil {
		c.aborted = was.Number
	}
	c.publish(nil)
	c.Logger.Info("ringshard: move started", "move", m.Move.Request.String())
	return nil
}

// finish makes the target the layout, and removes the buckets that it leaves out.
func (c *Cluster) finish(ctx context.Context) error {
	m := c.manifest.Clone()
	move := m.Move
	for _, serial := range m.InUse()[len(move.To.Buckets):] {
		if err := c.checkEmpty(ctx, serial); err != nil {
			return err
		}
	}
	m.Layout, m.Move = move.To, nil
	remember := func(list []int, values ...int) []int {
		return slices.Compact(slices.Sorted(slices.Values(slices.Concat(list, values))))
	}
	m.Counts = remember(m.Counts, len(m.Layout.Buckets))
	switch move.Request.Kind {
	case rebalance.Expand:
		m.Expanded = move.Request.Buckets
	case rebalance.Drain:
		m.Drained = remember(m.Drained, move.Request.IDs...)
	}
	m.Drained = slices.DeleteFunc(slices.Clone(m.Drained), func(id int) bool {
		return slices.ContainsFunc(m.Layout.Buckets, func(serial int) bool { return m.Bucket(serial).ID == id })
	})
	if err := c.save(ctx, m); err != nil {
		return err
	}
	c.publish(nil)
	c.Logger.Info("ringshard: move finished", "move", move.Request.String(), "keys", move.Moved.Keys, "bytes", move.Moved.Bytes)
	c.tidy(ctx)
	return nil
}

func (c *Cluster) checkEmpty(ctx context.Context, serial int) error {
	b := c.buckets[serial]
	if b == nil {
		return nil
	}
	held, err := b.Count(ctx)
	if tally := b.Meta().Tally; err == nil && (held != record.Tally{} || tally != held) {
		return b.Wrap(fmt.Errorf("%w: it should be empty now, but holds %d records and its tally counts %d, so it is kept; run verify, then repair",
			backend.ErrCorrupt, held.Keys, tally.Keys))
	}
	return err
}

func (c *Cluster) progress(move *manifest.Move) rebalance.Progress {
	p := rebalance.Progress{
		Move: move.Request, Keys: move.Moved.Keys, Bytes: move.Moved.Bytes,
		TotalKeys: max(move.Total.Keys, move.Moved.Keys), TotalBytes: max(move.Total.Bytes, move.Moved.Bytes),
	}
	p.Move.IDs = slices.Clone(p.Move.IDs)
	var speed float64
	if p.Running, p.Rate, speed = c.pace.state(); p.Running && speed > 0 {
		p.ETA = time.Duration(min(float64(p.TotalBytes-p.Bytes)/speed, 1e9) * float64(time.Second))
	}
	return p
}

// SetRate changes the rate limit of the running move, and reports whether there is one.
func (c *Cluster) SetRate(bytesPerSecond int64) bool { return c.pace.setRate(bytesPerSecond) }

// Stop ends the calls that are running a move, and reports whether there were any.
func (c *Cluster) Stop() bool { return c.pace.stop() }
