package staging

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

// ErrNotReplaceable means that the store is in no state for a [Replacement].
var ErrNotReplaceable = errors.New("the buckets cannot be replaced now")

// A Replacement is a new bucket for each one in use, which no reader or writer knows of
// until Switch. The caller keeps checkpoints and moves away for as long as it lives.
//
// The new buckets are scrap until then, and the old ones after. So the next Open removes the set that a crash has left over.
type Replacement struct {
	set        *buckets.Set
	generation uint64
	staged     map[int]staged       // by the serial number of the bucket that each replaces
	was        map[int]record.Tally // of the old buckets
	// Held is what the old buckets hold, by their tallies.
	Held record.Tally
}

// Stage makes the buckets of a replacement, which the caller must close.
func Stage(ctx context.Context, s *buckets.Set) (*Replacement, error) {
	r := &Replacement{set: s, staged: map[int]staged{}, was: map[int]record.Tally{}}
	err := s.WithWriteLock(ctx, func(w *buckets.Writer) error {
		if err := w.Recover(ctx); err != nil {
			return err
		}
		if !w.View().Replaceable() {
			return ErrNotReplaceable
		}
		next, serials := w.Manifest().Clone(), map[int]int{}
		for _, old := range w.View().Serials {
			entry := next.Bucket(old)
			serials[old] = buckets.AddBucket(next, entry.ID, manifest.Bucket{Engine: entry.Engine, Place: entry.Place, Scrap: true})
		}
		if err := w.Save(ctx, next); err != nil {
			return err
		}
		r.generation = w.Manifest().Generation
		for old, serial := range serials {
			b, err := create(ctx, w, serial, old)
			if err != nil {
				return err
			}
			r.staged[old], r.was[old] = b, w.Bucket(old).Meta().Tally
			r.Held = r.Held.Plus(r.was[old])
		}
		return nil
	})
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Append commits ascending records to the bucket that replaces the one with a serial
// number. Calls for different buckets may run at the same time.
func (r *Replacement) Append(ctx context.Context, serial int, records []bucket.Change, headroom int64) error {
	b := r.staged[serial].bucket
	if err := disk.Need(b.Location, headroom); err != nil {
		return b.Wrap(err)
	}
	return b.Commit(ctx, r.generation, records, nil)
}

// ReadBack fails unless every new bucket holds intact records, and all that its tally counts.
func (r *Replacement) ReadBack(ctx context.Context) error {
	return parallel.Each(slices.Collect(maps.Values(r.staged)), func(b staged) error {
		found, damaged, err := b.readBack(ctx, 4<<20, nil)
		if err == nil && (damaged != nil || found != b.Tally()) {
			return b.bucket.Wrap(fmt.Errorf("%w: it does not read back as written", backend.ErrCorrupt))
		}
		return err
	})
}

// Switch puts the new buckets in force, in a call that it passes to exclusively, with
// expiry as the manifest's. It reports whether it has.
func (r *Replacement) Switch(ctx context.Context, expiry int64, exclusively func(func())) (done bool, err error) {
	err = r.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		m := w.Manifest()
		for old, b := range r.staged {
			if m.Bucket(b.serial) == nil || !m.Uses(old) || m.Move != nil || w.Bucket(old).Meta().Tally != r.was[old] {
				return ErrNotReplaceable // a repair, or the like, has come between
			}
		}
		swap, err := prepareSwap(ctx, w, buckets.LoadedOver, slices.Collect(maps.Values(r.staged))...)
		if err != nil {
			return err
		}
		swap.next.Expiry = record.Earlier(m.Expiry, expiry)
		swap.next.Mirrors = nil // they are all of the old buckets
		var replaced map[int]*bucket.Bucket
		exclusively(func() {
			replaced, err = swap.commit(context.WithoutCancel(ctx))
			if err == nil {
				r.staged, done = nil, true
			}
		})
		_ = buckets.CloseAll(replaced) // they are scrap
		return err
	})
	return done, err
}

// Close removes the set of buckets that is not in force. What it cannot remove, the next Open does.
func (r *Replacement) Close() {
	for _, b := range r.staged {
		_ = b.bucket.Close() // it is scrap
	}
	_ = r.set.WithWriteLock(context.Background(), func(w *buckets.Writer) error { // fails only once closed
		w.Roster.RemoveRetired(context.Background())
		return nil
	})
}
