package cluster

// This file is the move protocol. Every kind of move repeats one step:
//
//  1. Read the next records that leave some sources, checking each checksum.
//  2. Write them to their destinations, durably; read them back and compare.
//  3. Route readers to the copies.
//  4. On each source, delete them and advance its cursor, in the same commit.
//
// The cursors on the sources are the truth. A failure or crash between 2 and 4
// leaves copies beyond them, which settle removes before anything else is
// written: a stray copy would bring back a key that is deleted later.

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// step moves about p.budget bytes. It reports false if the sources have nothing left.
func (c *Cluster) step(ctx context.Context, p pace, space *workspace) (moved record.Tally, more bool, err error) {
	if err := c.settle(ctx); err != nil {
		return moved, true, err
	}
	routing := c.view.Load().routing
	var loads []*load
	for _, serial := range c.manifest.Move.Sources {
		if !bytes.Equal(routing.Cursors[serial], layout.Done) && len(loads) < p.sources {
			loads = append(loads, space.load(len(loads), serial))
		}
	}
	if len(loads) == 0 {
		return moved, false, nil
	}
	if err := parallelBy(p.workers, loads, func(l *load) error { return c.pickUp(ctx, routing, l, p.budget/len(loads)) }); err != nil {
		return moved, true, err
	}

	arrivals, cursors := space.deal(loads), c.cursors()
	for _, l := range loads {
		cursors[l.source], moved = l.cursor, moved.Plus(l.tally)
	}
	c.unsettled = true
	err = parallelBy(p.workers, slices.Sorted(maps.Keys(arrivals)), func(serial int) error {
		return c.deliver(ctx, c.buckets[serial], arrivals[serial], moved.Bytes)
	})
	if err == nil && len(arrivals) > 0 {
		// From here on, a destination that lacks these commits is refused as an older copy.
		err = c.save(ctx, c.manifest)
	}
	if err != nil {
		return record.Tally{}, true, err
	}
	c.publish(cursors)
	if err := parallelBy(p.workers, loads, func(l *load) error { return c.release(ctx, l, len(arrivals[l.source]) > 0) }); err != nil {
		return record.Tally{}, true, err
	}
	c.unsettled = false
	return moved, true, nil
}

// pickUp is part 1.
func (c *Cluster) pickUp(ctx context.Context, routing *layout.Routing, l *load, budget int) (err error) {
	b := c.buckets[l.source]
	l.bytes = slices.Grow(l.bytes, budget)
	var damaged error
	l.cursor, err = leaving(ctx, routing, b, l.source, routing.Cursors[l.source], func(key, value []byte, target int, joined bool) bool {
		if !record.Intact(key, value) {
			damaged = b.Damaged(key)
			return false
		}
		l.add(key, value, target, joined)
		budget -= len(key) + len(value) + 128
		return budget > 0
	})
	if damaged != nil {
		return damaged
	}
	return err
}

// deliver is part 2. The step as a whole adds size bytes.
func (c *Cluster) deliver(ctx context.Context, b *bucket.Bucket, records []bucket.Change, size int64) error {
	if !locator.IsURL(b.Location) {
		if err := disk.Need(b.Location, 2*size+headroom); err != nil {
			return b.Wrap(err)
		}
	}
	err := b.Commit(ctx, c.manifest.Generation, records, func(m *bucket.Meta, _ []bucket.Change) {
		m.Copies.Move = c.manifest.Move.Number
		m.Copies.First, m.Copies.Last = record.Label(records[0].Key), record.Label(records[len(records)-1].Key)
	})
	if err != nil {
		return err
	}
	keys, equal := make([][]byte, len(records)), make([]bool, len(records))
	for i, r := range records {
		keys[i] = r.Key
	}
	if err := b.GetMany(ctx, keys, func(i int, value []byte) { equal[i] = bytes.Equal(value, records[i].Value) }); err != nil {
		return err
	}
	if i := slices.Index(equal, false); i >= 0 {
		return b.Wrap(fmt.Errorf("%w: the copy of %s does not read back as written; the original is kept", backend.ErrCorrupt, record.Describe(keys[i])))
	}
	return nil
}

// release is part 4. If it takes several commits, each moves the cursor to the
// first record that it leaves. A source that has also received in this step may
// now hold other labels between those that it gave.
func (c *Cluster) release(ctx context.Context, l *load, received bool) error {
	for i := range l.records {
		r := &l.records[i]
		r.Value, r.Delta = nil, record.Tally{}.Minus(r.Delta)
		if received && r.Joined {
			r.Joined = record.Label(r.Key) == record.Label(l.records[i-1].Key)
		}
	}
	return c.buckets[l.source].Commit(ctx, c.manifest.Generation, l.records, func(m *bucket.Meta, rest []bucket.Change) {
		if m.Move, m.Cursor = c.manifest.Move.Number, l.cursor; len(rest) > 0 {
			m.Cursor = rest[0].Key
		}
	})
}

// settle puts right what a failure or a crash left in doubt. It comes before any
// other write to a bucket.
func (c *Cluster) settle(ctx context.Context) error {
	if c.unsaved {
		if err := c.save(ctx, c.manifest); err != nil {
			return err
		}
	}
	for serial, b := range c.buckets {
		// A failed commit can be visible without being durable, and so can a
		// killed process's last. Nothing may lean on it until another has followed.
		if b.Shaky() || (b.Durable() == 0 && b.Meta().Commit != c.manifest.Bucket(serial).Commit) {
			if err := b.Commit(ctx, c.manifest.Generation, nil, nil); err != nil {
				return err
			}
		}
	}
	if !c.unsettled {
		return nil
	}
	c.publish(c.cursors())
	for serial, b := range c.buckets {
		deletes, err := c.strays(ctx, serial)
		if err == nil && len(deletes) > 0 {
			err = b.Commit(ctx, c.manifest.Generation, deletes, nil)
		}
		if err != nil {
			return err
		}
	}
	c.unsettled = false
	return nil
}

// isStray reports whether a record in a bucket is a copy beyond the cursors of
// routing, which an unfinished step left.
func (c *Cluster) isStray(routing *layout.Routing, serial int, key []byte) bool {
	if !c.unsettled || routing.Bucket(key) == serial {
		return false
	}
	copies, label := c.buckets[serial].Meta().Copies, record.Label(key)
	return copies.Move == c.manifest.Move.Number && label >= copies.First && label <= copies.Last && routing.Target(label) == serial
}

// strays returns the deletes that take the stray copies out of a bucket.
func (c *Cluster) strays(ctx context.Context, serial int) ([]bucket.Change, error) {
	b, routing := c.buckets[serial], c.manifest.Routing(c.cursors())
	copies := b.Meta().Copies
	if !c.unsettled || copies.Move != c.manifest.Move.Number {
		return nil, nil
	}
	var ops []backend.Op
	err := b.Scan(ctx, backend.Range{Start: record.Key(copies.First, nil), End: record.Key(copies.Last+1, nil)}, func(key, _ []byte) bool {
		if c.isStray(routing, serial, key) {
			ops = append(ops, backend.Op{Key: bytes.Clone(key)})
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	// A copy adds its original's tally, whatever the destination made of it.
	var deletes []bucket.Change
	originals := map[int][][]byte{}
	for _, op := range ops {
		originals[routing.Bucket(op.Key)] = append(originals[routing.Bucket(op.Key)], op.Key)
	}
	for source, keys := range originals {
		err := c.buckets[source].GetMany(ctx, keys, func(i int, value []byte) {
			deletes = append(deletes, bucket.Change{Op: backend.Op{Key: keys[i]}, Delta: record.Tally{}.Minus(record.TallyOf(keys[i], value))})
		})
		if err != nil {
			return nil, err
		}
	}
	slices.SortFunc(deletes, func(a, b bucket.Change) int { return bytes.Compare(a.Key, b.Key) })
	return deletes, nil
}
