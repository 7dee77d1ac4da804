package mover

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/parallel"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// ErrOutdated means that the store has been rearranged since a caller looked at it, or an
// operator is about to begin a move. The caller should look again.
var ErrOutdated = errors.New("another move has come first")

// Rearranged reports whether what was measured under one manifest is void under a later one.
// It is once a move has begun, and also once a sorted load or a rebuild has replaced a bucket.
func Rearranged(was, is *manifest.Manifest) bool {
	return was.Moves != is.Moves || !slices.Equal(was.Layout.Buckets, is.Layout.Buckets)
}

// A Census holds the bytes under each label of a store with no unfinished move. Record IDs
// never end, so there it holds the bytes under each place in the period of the deal.
type Census struct {
	Sizes []int64 // from the span's first label on

	manifest *manifest.Manifest
	span     layout.Span
	parts    []part // the largest under each label
}

// A part is the keys that a separator co-locates, or else one key or record.
type part struct {
	name  string // cut to maxName
	id    shard.Label
	bytes int64
}

const maxName = 100

// Count reads the keys and sizes in some slots of m's layout, beside writes. Without
// hurry, it spares latency.
func (m *Mover) Count(ctx context.Context, of *manifest.Manifest, slots []int, hurry bool) (*Census, error) {
	span := of.DealSpan(len(of.Layout.Buckets))
	c := &Census{manifest: of, span: span, Sizes: make([]int64, span.End-span.First), parts: make([]part, span.End-span.First)}
	view := m.set.View()
	open, laneOf := view.Buckets, func(slot int) string { return view.Lane(of.Layout.Buckets[slot], hurry) }
	var mu sync.Mutex
	err := parallel.InLanes(parallel.Workers(hurry), slots, laneOf, func(slot int) error {
		entry := of.Bucket(of.Layout.Buckets[slot])
		if open[entry.Serial] == nil && entry.Commit != 0 {
			return fmt.Errorf("bucket %d is not open: %w", entry.ID, backend.ErrUnavailable)
		}
		return scanParts(ctx, open[entry.Serial], &of.Shape, func(label shard.Label, name []byte, size int64) {
			mu.Lock()
			defer mu.Unlock()
			i := (label - span.First).Bucket(len(c.Sizes))
			if c.Sizes[i] += size; size > c.parts[i].bytes {
				c.parts[i] = part{string(name[:min(len(name), maxName)]), label, size}
			}
		})
	})
	if Rearranged(of, m.set.View().Manifest) {
		return nil, ErrOutdated
	}
	return c, err
}

// scanParts visits each run of records that are of one part. It reads in pieces, so
// that no engine's transaction stays open for long.
func scanParts(ctx context.Context, b *bucket.Bucket, shape *manifest.Shape, visit func(label shard.Label, name []byte, size int64)) error {
	const piece = 1 << 14
	keyspace := shape.Keyspace()
	var label shard.Label
	var name []byte
	var size int64
	for rest, more := (backend.Range{}), b != nil; more; {
		more = false
		n := 0
		err := b.Scan(ctx, rest, func(key, value []byte) bool {
			next := record.UserKey(key)
			if len(shape.Separator) > 0 {
				next, _, _ = bytes.Cut(next, shape.Separator)
			}
			if shape.Records || size == 0 || !bytes.Equal(next, name) {
				visit(label, name, size)
				label, name, size = keyspace.Label(key), append(name[:0], next...), 0
			}
			keySize, valueSize := record.Sizes(key, value)
			size += int64(max(keySize+valueSize, 0))
			// A damaged key may be out of order, so it is no place to go on from.
			if n++; n >= piece && record.Intact(key, value) {
				rest, more = rest.After(key), true
			}
			return !more
		})
		if err != nil {
			return err
		}
	}
	visit(label, name, size)
	return nil
}

// Slot returns the slot of the label at an index of Sizes.
func (c *Census) Slot(i int) int {
	return c.manifest.Layout.Slot(c.span.Ring, c.span.First+shard.Label(i))
}

// Name lists the labels at some indexes of Sizes, by their largest parts, as [rebalance.Report] does.
func (c *Census) Name(indexes []int) string {
	const most = 20
	var names []string
	for _, i := range indexes[:min(len(indexes), most)] {
		name := fmt.Sprintf("%q", c.parts[i].name)
		if c.manifest.Shape.Records {
			name = fmt.Sprint("record ", c.parts[i].id)
		}
		if others := c.Sizes[i] - c.parts[i].bytes; others > 0 {
			names = append(names, fmt.Sprintf("%s (%d bytes, and %d more under its label)", name, c.parts[i].bytes, others))
		} else {
			names = append(names, fmt.Sprintf("%s (%d bytes)", name, c.Sizes[i]))
		}
	}
	if len(indexes) > most {
		names = append(names, fmt.Sprintf("and %d more", len(indexes)-most))
	}
	return strings.Join(names, ", ")
}

// A balance is the deal that evens out a store as it was under some manifest.
type balance struct {
	of        *manifest.Manifest
	table     []byte // nil if no swap would help
	oversized string
}

// weigh works out the deal for a request that would begin a balance. That reads every
// key, so it holds no lock, and design checks that the store has not been rearranged meanwhile.
func (m *Mover) weigh(ctx context.Context, r Request, hurry bool) (*balance, error) {
	of := m.set.View().Manifest
	if r.Kind != rebalance.Balance || of.Move != nil || of.Layout.Rule == layout.Window {
		return nil, nil
	}
	slots := make([]int, len(of.Layout.Buckets))
	for slot := range slots {
		slots[slot] = slot
	}
	c, err := m.Count(ctx, of, slots, hurry)
	if err != nil {
		return nil, err
	}
	b := &balance{of: of, oversized: c.Name(of.Layout.Oversized(c.Sizes))}
	if to, changed := of.Layout.Balance(c.span, c.Sizes); changed {
		b.table = to.Table
	}
	return b, nil
}

// balance puts the deal that weigh has found in the target.
func (d *designer) balance() (changed bool, err error) {
	switch {
	case d.to.Rule == layout.Window:
		return false, errors.New("the store uses only its window: spread it first")
	case d.weighed == nil || Rearranged(d.weighed.of, d.m):
		return false, ErrOutdated
	}
	d.to.Rule, d.to.Table = layout.Table, d.weighed.table
	return d.to.Table != nil, nil
}
