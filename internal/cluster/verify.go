package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/shard"
)

// The kinds of finding.
const (
	BadChecksum = "checksum"
	Misplaced   = "misplaced"
	Duplicate   = "duplicate"
	BadTally    = "tally"
	Unbalanced  = "balance"
	Unreadable  = "unreadable"
)

// A Finding is one piece of damage.
type Finding struct {
	Kind     string
	Bucket   int // its ID
	Location string
	Key      []byte // a stored key, or nil if it concerns the whole bucket
	Detail   string
}

// An inspection is the audit of one bucket, and the records it has just found wrong.
type inspection struct {
	serial int
	bucket *bucket.Bucket
	audit  *bucket.Audit
	failed bool
	wrong  []Finding
}

func (i *inspection) finding(kind string, key []byte, format string, args ...any) Finding {
	return Finding{kind, i.bucket.ID, i.bucket.Location, bytes.Clone(key), fmt.Sprintf(format, args...)}
}

// Verify reads every record, a piece per turn, and passes on what is wrong.
func (c *Cluster) Verify(ctx context.Context, w Writes, found func(Finding)) error {
	return c.inspect(ctx, found, func(*inspection) error { return nil }, func(all map[int]*inspection) error {
		for _, i := range all {
			if f, differs := i.tally(); differs {
				found(f)
			}
		}
		c.checkBalance(w.Next(), found)
		return nil
	})
}

func (i *inspection) tally() (Finding, bool) {
	want, got := i.bucket.Meta().Tally, i.audit.Tally
	return i.finding(BadTally, nil, "holds %d keys, %d bytes, sum %016x, but its tally says %d keys, %d bytes, sum %016x",
		got.Keys, got.Bytes, got.Sum, want.Keys, want.Bytes, want.Sum), !i.failed && want != got
}

// inspect audits all buckets. In the same turn as each piece it calls after, and
// in the turn in which all are done, last.
func (c *Cluster) inspect(ctx context.Context, found func(Finding), after func(*inspection) error, last func(map[int]*inspection) error) error {
	const piecesPerTurn, pieceSize = 8, 4 << 20
	all := map[int]*inspection{}
	defer func() {
		_ = c.inTurn(context.Background(), func() error { // once closed, there is nothing to free
			for _, i := range all {
				i.audit.Close()
			}
			return nil
		})
	}()
	for done := false; !done; {
		err := c.inTurn(ctx, func() error {
			var due []*inspection
			for serial, b := range c.buckets {
				if all[serial] == nil {
					all[serial] = &inspection{serial: serial, bucket: b, audit: b.Audit()}
				}
				if err := b.Refresh(ctx); err != nil {
					return err
				}
				if i := all[serial]; !i.audit.Done && !i.failed && len(due) < piecesPerTurn {
					due = append(due, i)
				}
			}
			if done = len(due) == 0; done {
				return last(all)
			}
			routing := c.manifest.Routing(c.cursors())
			if err := parallel(due, func(i *inspection) error { return c.inspectPiece(ctx, routing, i, pieceSize) }); err != nil {
				return err
			}
			for _, i := range due {
				for _, f := range i.wrong {
					found(f)
				}
				if err := after(i); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) inspectPiece(ctx context.Context, routing *layout.Routing, i *inspection, size int) error {
	i.wrong = nil
	belongs := routing.In(i.serial)
	err := i.audit.Advance(ctx, size, func(key, _ []byte, intact bool) {
		if !intact {
			i.wrong = append(i.wrong, i.finding(BadChecksum, key, "fails its checksum"))
		} else if !belongs(key) && !c.isStray(routing, i.serial, key) {
			i.wrong = append(i.wrong, i.finding(Misplaced, key, "belongs in bucket %d", c.buckets[routing.Bucket(key)].ID))
		}
	})
	for n := range i.wrong {
		if f := &i.wrong[n]; f.Kind == Misplaced {
			if _, err := c.buckets[routing.Bucket(f.Key)].Get(ctx, f.Key); err == nil {
				f.Kind, f.Detail = Duplicate, f.Detail+", which has it too"
			}
		}
	}
	if errors.Is(err, backend.ErrCorrupt) {
		i.failed, i.wrong = true, append(i.wrong, i.finding(Unreadable, nil, "%v", errors.Unwrap(err)))
		return nil
	}
	return err
}

// checkBalance checks that each bucket has its share of the labels, rounded up or down.
func (c *Cluster) checkBalance(next shard.Label, found func(Finding)) {
	shape, l := &c.manifest.Shape, c.manifest.Target()
	span := shape.Span(next)
	if shape.Records && (l.Rule == layout.Table || (l.Rule == layout.Window && shape.Base != shard.Label(shape.First))) {
		span.End = span.First + shard.Label(l.Period(span.Ring)) // only whole periods are exact
	}
	weights := l.Weights
	if l.Rule == layout.Window {
		weights = make([]float64, shape.Buckets)
		for i := range shape.Window {
			weights[(shape.First+i)%shape.Buckets] = 1
		}
	}
	shares := layout.Shares(int64(span.End-span.First), len(l.Buckets), weights)
	for slot, count := range l.Counts(span) {
		if math.Abs(float64(count)-shares[slot]) >= 1 {
			entry := c.manifest.Bucket(l.Buckets[slot])
			location, _ := Locate(c.Places, shape.ID, *entry) // the finding stands without it
			found(Finding{Unbalanced, entry.ID, location, nil, fmt.Sprintf("has %d labels, but its share is %.1f", count, shares[slot])})
		}
	}
}
