package store

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/cluster"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// A tap collects the writes that a backup has yet to copy. It is guarded by core.mu.
type tap struct {
	ops      []backend.Op
	size     int64
	overflow bool
}

func (c *core) feedTaps(ops []backend.Op) {
	for t := range c.taps {
		if t.overflow = t.overflow || t.size > max(c.limit/2, 16<<20); t.overflow {
			t.ops = nil
		} else {
			t.ops, t.size = append(t.ops, ops...), t.size+pending.Size(ops...)
		}
	}
}

// Backup writes the store to w, as it is at one instant just before Backup
// returns. Reads, writes and moves go on meanwhile. See [Restore].
//
// Writes made during a backup are copied too. If w falls behind them by a quarter
// of the memory budget, the backup fails rather than hold them up.
func (c *core) Backup(ctx context.Context, w io.Writer) error {
	if err := c.backup(ctx, w); err != nil {
		return fmt.Errorf("backup: %w", c.blame(err))
	}
	return nil
}

// backup needs no snapshot. It interleaves a scan with all the writes made since
// the scan began, so that replaying both in order ends in the state at the last.
func (c *core) backup(ctx context.Context, w io.Writer) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	t := &tap{}
	if err := c.betweenGroups(ctx, func() { c.taps[t] = true }); err != nil {
		return err
	}
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.taps, t)
	}()
	out, err := backupfile.NewWriter(w, backupfile.Header{
		Records: c.shape.Records, Buckets: len(c.buckets.Manifest().Target().Buckets),
		Tokens: c.shape.Tokens, Separator: c.shape.Separator, Base: c.shape.Base,
	})
	if err != nil {
		return err
	}
	span := c.shape.Span(shard.Label(c.visible.Load()))
	q := cluster.Query{Range: backend.Range{Start: idKey(span.First), End: idKey(span.End)}, Budget: 1 << 20, MaxValue: MaxValueSize}
	var next shard.Label
	for more := true; more; {
		var items []cluster.Item
		if items, q, more, err = c.read(ctx, q); err != nil {
			return err
		}
		for _, it := range items {
			if err := out.Add(record.Put(record.Label(it.Key), record.UserKey(it.Key), it.Value)); err != nil {
				return err
			}
		}
		var written tap
		if err := c.betweenGroups(ctx, func() { written, *t, next = *t, tap{}, shard.Label(c.visible.Load()) }); err != nil {
			return err
		}
		if written.overflow {
			return errors.New("the store is written faster than the backup: use a faster destination, a quieter time or a larger Memory")
		}
		if err := out.Add(written.ops...); err != nil {
			return err
		}
	}
	return out.End(next)
}

// betweenGroups runs fn under mu, at a moment when readers and taps have seen the same writes.
func (c *core) betweenGroups(ctx context.Context, fn func()) error {
	if err := c.journaling.Lock(ctx); err != nil {
		return err
	}
	defer c.journaling.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	fn()
	return nil
}
