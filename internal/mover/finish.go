package mover

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/rebalance"
)

// finish makes the target the layout, and removes the buckets that it leaves out.
func finish(ctx context.Context, w *buckets.Writer) error {
	m := w.Manifest().Clone()
	move := m.Move
	leaving := m.InUse()[len(move.To.Buckets):]
	if err := w.View().Each(leaving, true, func(serial int) error { return checkEmpty(ctx, w.Bucket(serial)) }); err != nil {
		return err
	}
	if added := len(move.To.Buckets) - len(m.Layout.Buckets); move.Policy != nil {
		m.Added = max(m.Added+added, 0)
	} else if added != 0 {
		m.Added = 0
	}
	if move.Undone != nil {
		m.Aborted = time.Now().Unix()
	}
	m.Layout, m.Move = move.To, nil
	remember := func(list []int, values ...int) []int {
		return slices.Compact(slices.Sorted(slices.Values(slices.Concat(list, values))))
	}
	m.Counts = remember(m.Counts, len(m.Layout.Buckets))
	if m.Expanded != len(m.Layout.Buckets) {
		m.Expanded = 0
	}
	switch move.Request.Kind {
	case rebalance.Expand:
		m.Expanded = move.Request.Buckets
	case rebalance.Drain:
		m.Drained = remember(m.Drained, move.Request.IDs...)
	}
	m.Drained = slices.DeleteFunc(slices.Clone(m.Drained), func(id int) bool {
		return slices.ContainsFunc(m.Layout.Buckets, func(serial int) bool { return m.Bucket(serial).ID == id })
	})
	if err := w.Save(ctx, m); err != nil {
		return err
	}
	w.Publish(nil)
	w.Roster.RemoveRetired(ctx)
	return nil
}

// checkEmpty reads a bucket that is about to be removed, and fails unless it holds nothing.
func checkEmpty(ctx context.Context, b *bucket.Bucket) error {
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
