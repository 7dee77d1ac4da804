package staging

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

// ErrNotReplaceable means that the store is in no state for a [Replacement].
var ErrNotReplaceable = errors.New("the buckets cannot be replaced now")

// A Replacement is a new bucket for each one in use, which no reader or writer knows of
// until Switch. The caller keeps checkpoints and moves away for as long as it lives.
//
// The new buckets are scrap until then, and the old ones after. So the next Open removes the set that a crash has left over.
type Replacement struct {
	set    *buckets.Set
	listed *manifest.Manifest   // the first that has the new buckets
	staged map[int]staged       // by the serial number of the bucket that each replaces
	was    map[int]record.Tally // of the old buckets
	// Held is what the old buckets hold, by their tallies.
	Held record.Tally
}

// Replaceable reports whether a view has only sound buckets in plain folders, and no move.
// It must have no archive either, which learns of writes only from the journal.
func Replaceable(v *buckets.View) bool {
	for _, b := range v.Buckets {
		if info, err := os.Lstat(b.Location); err != nil || info.Mode()&os.ModeSymlink != 0 || b.Waived() != nil {
			return false
		}
	}
	return v.Whole() == nil && v.Manifest.Archive == nil && v.Manifest.Move == nil && len(v.Manifest.InUse()) == len(v.Manifest.Buckets)
}

// Stage makes the buckets of a replacement, which the caller must close.
func Stage(ctx context.Context, s *buckets.Set) (*Replacement, error) {
	r := &Replacement{set: s, staged: map[int]staged{}, was: map[int]record.Tally{}}
	err := s.WithWriteLock(ctx, func(w *buckets.Writer) error {
		if err := w.Recover(ctx); err != nil {
			return err
		}
		if !Replaceable(w.View()) {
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
		r.listed = w.Manifest()
		made, err := w.Roster.Make(ctx, slices.Sorted(maps.Values(serials))...)
		if err != nil {
			return err
		}
		for old, serial := range serials {
			r.staged[old], r.was[old] = staged{made[serial], serial, old}, w.Bucket(old).Meta().Tally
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

// Append commits ascending records to the new buckets, each given by the serial number of the one that it
// replaces. A store can do without a replacement, so it takes no room that writes could need.
func (r *Replacement) Append(ctx context.Context, records map[int][]bucket.Change) error {
	var commits []headroom.Commit
	var serials []int
	for _, serial := range slices.Sorted(maps.Keys(records)) {
		if len(records[serial]) > 0 {
			serials = append(serials, serial)
			commits = append(commits, headroom.Commit{Bucket: r.staged[serial].occupant(r.listed), Bytes: bucket.SizeOf(records[serial])})
		}
	}
	release, err := headroom.TakeFor(ctx, headroom.Optional, commits...)
	if err != nil {
		return err
	}
	defer release()
	return r.each(serials, func(b staged) error {
		return b.bucket.Commit(ctx, r.listed.Generation, records[b.replaces], nil)
	})
}

// each calls work for the replacements of some buckets, on all places at once.
func (r *Replacement) each(serials []int, work func(staged) error) error {
	return parallel.InLanes(parallel.Workers(true), serials,
		func(serial int) string { return r.staged[serial].bucket.Place },
		func(serial int) error { return work(r.staged[serial]) })
}

// ReadBack fails unless every new bucket holds intact records, and all that its tally counts.
func (r *Replacement) ReadBack(ctx context.Context) error {
	return r.each(slices.Sorted(maps.Keys(r.staged)), func(b staged) error {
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
