package buckets

import (
	"bytes"
	"context"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// deleteRanges deletes the records that an epoch's range deletes cover, a bounded
// number at each hold of the write lock.
//
// In between, a move can carry a record from a bucket that has not got to its key into
// one that has passed it. So whenever the routing changes, all buckets go on from the
// lowest stored key that any has got to.
func (s *Set) deleteRanges(ctx context.Context, e Epoch) error {
	if e.Writes.Deleted.Empty() {
		return nil
	}
	covered := newCoverage(&s.View().Routing.Keyspace, e.Writes.Deleted)
	var view *View
	var cursors [][]byte
	for lowest := record.Key(0, nil); !bytes.Equal(lowest, layout.Done); lowest = slices.MinFunc(cursors, bytes.Compare) {
		err := s.WithWriteLock(ctx, func(w *Writer) error {
			if err := w.beforeWrites(ctx); err != nil {
				return err
			}
			if err := w.Absences.bar(ctx, w.View().Missing...); err != nil {
				return err
			}
			if view != w.View() {
				view = w.View()
				cursors = slices.Repeat([][]byte{lowest}, len(view.Serials))
			}
			var due []int
			for i, serial := range view.Serials {
				if slices.Contains(view.Missing, serial) {
					cursors[i] = layout.Done
				} else if !bytes.Equal(cursors[i], layout.Done) {
					due = append(due, serial)
				}
			}
			return view.Each(due, e.Urgent(), func(serial int) (err error) {
				i, _ := slices.BinarySearch(view.Serials, serial)
				cursors[i], err = w.deleteCovered(ctx, covered, serial, cursors[i], e)
				return err
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// deleteCovered deletes some of a bucket's covered records from a cursor on, and returns the next cursor.
//
// It leaves those that the epoch puts again. One batch may have done both, and then a read
// that has passed the pending tables before it must still find the key.
func (w *Writer) deleteCovered(ctx context.Context, covered *coverage, serial int, cursor []byte, e Epoch) ([]byte, error) {
	var ops []backend.Op
	var arena record.Arena
	room := min(max(w.Memory/16/int64(max(w.View().atOnce, 8)), 4<<10), 512<<10)
	cursor, err := covered.walk(ctx, w.View().Routing, w.buckets[serial], serial, cursor, func(key, _ []byte) bool {
		if value, _ := e.Writes.Lookup(key); value == nil {
			ops = append(ops, backend.Op{Key: arena.Copy(key)})
		}
		room -= pending.Size(backend.Op{Key: key})
		return room > 0
	})
	if err != nil {
		return nil, err
	}
	// A damaged key can come out of order, or twice.
	slices.SortFunc(ops, byKey)
	ops = slices.CompactFunc(ops, func(a, b backend.Op) bool { return byKey(a, b) == 0 })
	return cursor, w.write(ctx, w.buckets[serial], ops, watcher{replaced: e.Replaced, epochEnd: e.Writes.Seq})
}

// A coverage finds the stored keys that some ranges of users' keys cover.
type coverage struct {
	ranges *pending.Ranges
	labels []shard.Label // that they can be stored under, ascending
}

func newCoverage(keyspace *layout.Keyspace, ranges *pending.Ranges) *coverage {
	c := &coverage{ranges: ranges}
	for r := range ranges.All() {
		first, end := keyspace.Prefixes(r)
		for label := first; label < end; label++ {
			c.labels = append(c.labels, label)
		}
		if end-first > 1 { // that is all of them
			break
		}
	}
	slices.Sort(c.labels)
	c.labels = slices.Compact(c.labels)
	return c
}

// seek returns the first stored key from a cursor on that is covered and can be in a bucket, or nil.
func (c *coverage) seek(routing *layout.Routing, serial int, cursor []byte) []byte {
	i, _ := slices.BinarySearch(c.labels, record.Label(cursor))
	for _, label := range c.labels[i:] {
		var key []byte
		if label == record.Label(cursor) {
			key = record.UserKey(cursor)
		}
		if !routing.Keyspace.Ordered && !slices.Contains(routing.Holders(label), serial) {
			continue
		}
		if r, found := c.ranges.From(key); found {
			return record.Key(label, record.Intersect(r, backend.Range{Start: key}).Start)
		}
	}
	return nil
}

// walk visits, unchecked, the covered records that belong in a bucket, from a cursor on.
// It stops soon after visit returns false, and returns the cursor after the last.
func (c *coverage) walk(ctx context.Context, routing *layout.Routing, b *bucket.Bucket, serial int, cursor []byte, visit func(key, value []byte) bool) ([]byte, error) {
	const seekAfter = 3 // records that are not covered, before a seek is cheaper
	belongs := routing.In(serial)
	for more := true; more; {
		rest := backend.Range{Start: c.seek(routing, serial, cursor), End: layout.Done}
		if cursor = layout.Done; rest.Start == nil {
			break
		}
		passed := 0
		err := b.Scan(ctx, rest, func(key, value []byte) bool {
			if passed++; c.ranges.Covers(record.UserKey(key)) && belongs(key) {
				passed, more = 0, visit(key, value) && more
			}
			// A damaged key may be out of order, so it is no place to go on from.
			if (more && passed < seekAfter) || !record.Intact(key, value) {
				return true
			}
			cursor = rest.After(key).Start
			return false
		})
		if err != nil {
			return nil, err
		}
	}
	return cursor, nil
}
