// Package integrity finds damage, and mends or escapes it.
//
// Every record has a checksum, and every bucket a tally: the count, the size and the
// sum of the checksums of its records, rewritten in each commit. A checksum shows a
// record that has changed, and a tally one that has gone.
//
// Verify first reads the manifest and the journal as the next Open would, and compares
// them with what this process has written. Then it reads each bucket a piece at a time under
// the write lock, and lets checkpoints and moves run between the pieces. Their commits adjust
// its running count (see [bucket.Audit]), so it needs no snapshot. It changes no record.
//
// Repair writes a damaged manifest or journal anew from memory. Then it makes the same
// walk, and mends what each piece has found before it gives up the
// lock. It writes a misplaced record to its right bucket before it deletes it, and sets
// the tallies last. So a crash leaves a store that Verify still faults, with nothing
// more lost, and Repair can run again.
//
// A [Salvager] reads what is left of a store that need not open, and never writes to it.
package integrity

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/placement"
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
	failed bool // part of it cannot be read
	wrong  []Finding
}

func (i *inspection) finding(kind string, key []byte, format string, args ...any) Finding {
	return Finding{kind, i.bucket.ID, i.bucket.Location, bytes.Clone(key), fmt.Sprintf(format, args...)}
}

// Writes is what a Verifier needs of the write path.
type Writes interface {
	// Next returns the next record ID.
	Next() shard.Label
	// WithJournal lends the journal to use, and appends nothing to it meanwhile.
	WithJournal(ctx context.Context, use func(journal.Journal) error) error
	// RenewJournal leaves no live byte of the journal as it was.
	RenewJournal(ctx context.Context) error
}

// A Verifier checks and repairs an open store.
type Verifier struct {
	set    *buckets.Set
	writes Writes
}

// NewVerifier returns the verifier of a store.
func NewVerifier(set *buckets.Set, writes Writes) *Verifier { return &Verifier{set, writes} }

// Verify reads all that the store has written, and passes on what is wrong.
func (v *Verifier) Verify(ctx context.Context, found func(Finding)) error {
	if _, _, err := v.checkHome(ctx, found); err != nil {
		return err
	}
	return inspect(ctx, v.set, found, func(*buckets.Writer, *inspection) error { return nil }, func(w *buckets.Writer, all map[int]*inspection) error {
		for _, serial := range slices.Sorted(maps.Keys(all)) {
			if f, differs := all[serial].tally(); differs {
				found(f)
			}
		}
		checkBalance(w, v.writes.Next(), found)
		return nil
	})
}

func (i *inspection) tally() (Finding, bool) {
	want, got := i.bucket.Meta().Tally, i.audit.Tally
	return i.finding(BadTally, nil, "holds %d keys, %d bytes, sum %016x, but its tally says %d keys, %d bytes, sum %016x",
		got.Keys, got.Bytes, got.Sum, want.Keys, want.Bytes, want.Sum), !i.failed && want != got
}

// inspect audits all buckets. Still under the write lock, it calls after with each
// piece, and last once all are done.
func inspect(ctx context.Context, set *buckets.Set, found func(Finding), after func(*buckets.Writer, *inspection) error, last func(*buckets.Writer, map[int]*inspection) error) error {
	set.Warm(ctx, nil)
	all := map[int]*inspection{}
	defer func() {
		_ = set.WithWriteLock(context.Background(), func(w *buckets.Writer) error { // once closed, there is nothing to free
			for _, i := range all {
				i.audit.Close()
			}
			return nil
		})
	}()
	for done := false; !done; {
		err := set.WithWriteLock(ctx, func(w *buckets.Writer) error {
			maps.DeleteFunc(all, func(serial int, i *inspection) bool { return w.Bucket(serial) != i.bucket }) // it has been replaced
			if err := w.View().Whole(); err != nil {
				return err
			}
			var unfinished []int
			for serial, b := range w.Buckets() {
				if all[serial] == nil {
					all[serial] = &inspection{serial: serial, bucket: b, audit: b.Audit()}
				}
				if err := b.Refresh(ctx); err != nil && !isDamage(err) { // its next piece reports damage
					return err
				}
				if i := all[serial]; !i.audit.Done && !i.failed {
					unfinished = append(unfinished, serial)
				}
			}
			if done = len(unfinished) == 0; done {
				return last(w, all)
			}
			routing := w.Routing()
			due, pieceSize := nextTurn(w.View(), unfinished)
			if err := w.View().Each(due, true, func(serial int) error { return inspectPiece(ctx, w, routing, all[serial], pieceSize) }); err != nil {
				return err
			}
			for _, serial := range due {
				i := all[serial]
				for _, f := range i.wrong {
					found(f)
				}
				if err := after(w, i); err != nil {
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

// nextTurn picks the buckets of which one hold of the write lock reads a piece: a few of every lane.
// More lanes make the pieces smaller, so that checkpoints wait no longer.
func nextTurn(view *buckets.View, unfinished []int) (due []int, pieceSize int) {
	const piecesPerLane, largest, smallest = 8, 4 << 20, 256 << 10
	slices.Sort(unfinished)
	for _, lane := range view.ByLane(unfinished, true) {
		due = append(due, lane[:min(len(lane), piecesPerLane)]...)
	}
	return due, min(max(piecesPerLane*largest/len(due), smallest), largest)
}

func inspectPiece(ctx context.Context, w *buckets.Writer, routing *layout.Routing, i *inspection, size int) error {
	i.wrong = nil
	belongs := routing.In(i.serial)
	err := i.audit.Advance(ctx, size, func(key, _ []byte, intact bool) {
		if !intact {
			i.wrong = append(i.wrong, i.finding(BadChecksum, key, "fails its checksum"))
		} else if !belongs(key) && !w.IsStray(routing, i.serial, key) {
			i.wrong = append(i.wrong, i.finding(Misplaced, key, "belongs in bucket %d", w.Bucket(routing.Bucket(key)).ID))
		}
	})
	for n := range i.wrong {
		if f := &i.wrong[n]; f.Kind == Misplaced {
			// To take a copy for the only one would have Repair write it over a later value.
			if _, err := w.Bucket(routing.Bucket(f.Key)).Get(ctx, f.Key); err == nil {
				f.Kind, f.Detail = Duplicate, f.Detail+", which has it too"
			} else if !errors.Is(err, backend.ErrNotFound) && !isDamage(err) {
				return err
			}
		}
	}
	if err == nil && i.audit.Done {
		err = i.checkStored(ctx)
	}
	if isDamage(err) {
		i.failed, i.wrong = true, append(i.wrong, i.finding(Unreadable, nil, "%v", errors.Unwrap(err)))
		return nil
	}
	return err
}

// checkStored checks what the records do not show: that the next Open would find this bucket.
func (i *inspection) checkStored(ctx context.Context) error {
	if err := i.bucket.CheckFiles(ctx); err != nil {
		return err
	}
	err := i.bucket.CheckMeta(ctx)
	if !isDamage(err) || errors.Is(err, bucket.ErrForeign) {
		return err
	}
	i.wrong = append(i.wrong, i.finding(BadTally, nil, "%v", errors.Unwrap(err)))
	return nil
}

// checkBalance checks that each bucket has its share of the labels, rounded up or down.
func checkBalance(w *buckets.Writer, next shard.Label, found func(Finding)) {
	shape, l := &w.Manifest().Shape, w.Manifest().Target()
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
		// A difference would lose a tiny share to rounding.
		if float64(count) < math.Floor(shares[slot]) || float64(count) > math.Ceil(shares[slot]) {
			entry := w.Manifest().Bucket(l.Buckets[slot])
			location, _ := placement.Locate(w.Places, shape.ID, *entry) // the finding stands without it
			found(Finding{Unbalanced, entry.ID, location, nil, fmt.Sprintf("has %d labels, but its share is %.1f", count, shares[slot])})
		}
	}
}
