package buckets

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/ringshard/ringshard/backend"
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
// The manifest marks the new buckets as scrap, and the one save that puts them in force
// marks the old ones instead. So a crash leaves one whole set, and the next Open removes the other.
type Replacement struct {
	set        *Set
	generation uint64
	staged     map[int]*staged // by the serial number of the bucket that each replaces
	// Held is what the old buckets hold, by their tallies.
	Held record.Tally
}

type staged struct {
	*bucket.Bucket
	serial int
	was    record.Tally // of the bucket that it replaces
}

// Replaceable reports whether a view has only sound buckets in plain folders, and no move.
// It must have no archive either, which learns of writes only from the journal.
func (v *View) Replaceable() bool {
	for _, b := range v.Buckets {
		if info, err := os.Lstat(b.Location); err != nil || info.Mode()&os.ModeSymlink != 0 || b.Waived() != nil {
			return false
		}
	}
	return v.Whole() == nil && v.Manifest.Archive == nil && v.Manifest.Move == nil && len(v.Manifest.InUse()) == len(v.Manifest.Buckets)
}

// Stage makes the buckets of a replacement, which the caller must close.
func (s *Set) Stage(ctx context.Context) (*Replacement, error) {
	r := &Replacement{set: s, staged: map[int]*staged{}}
	err := s.WithWriteLock(ctx, func(w *Writer) error {
		if err := w.Recover(ctx); err != nil {
			return err
		}
		if !w.View().Replaceable() {
			return ErrNotReplaceable
		}
		next, serials := w.manifest.Clone(), map[int]int{}
		for _, old := range w.View().Serials {
			entry := next.Bucket(old)
			serials[old] = AddBucket(next, entry.ID, manifest.Bucket{Engine: entry.Engine, Place: entry.Place, Scrap: true})
		}
		if err := w.Save(ctx, next); err != nil {
			return err
		}
		r.generation = w.manifest.Generation
		for old, serial := range serials {
			b, err := w.createBucket(ctx, *w.manifest.Bucket(serial))
			if err != nil {
				return err
			}
			r.staged[old] = &staged{b, serial, w.buckets[old].Meta().Tally}
			r.Held = r.Held.Plus(r.staged[old].was)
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
	b := r.staged[serial]
	if err := disk.Need(b.Location, headroom); err != nil {
		return b.Wrap(err)
	}
	return b.Commit(ctx, r.generation, records, nil)
}

// ReadBack fails unless every new bucket holds intact records, and all that its tally counts.
func (r *Replacement) ReadBack(ctx context.Context) error {
	return parallel.Each(slices.Collect(maps.Values(r.staged)), func(b *staged) error {
		audit, sound := b.Audit(), true
		defer audit.Close()
		for !audit.Done {
			if err := audit.Advance(ctx, 4<<20, func(_, _ []byte, intact bool) { sound = sound && intact }); err != nil {
				return err
			}
		}
		if !sound || audit.Tally != b.Meta().Tally {
			return b.Wrap(fmt.Errorf("%w: it does not read back as written", backend.ErrCorrupt))
		}
		return nil
	})
}

// Switch puts the new buckets in force, in a call that it passes to exclusively, with
// expiry as the manifest's. It reports whether it has.
func (r *Replacement) Switch(ctx context.Context, expiry int64, exclusively func(func())) (done bool, err error) {
	err = r.set.WithWriteLock(ctx, func(w *Writer) (err error) {
		next := w.manifest.Clone()
		next.Layout.Buckets, next.Expiry = slices.Clone(next.Layout.Buckets), record.Earlier(next.Expiry, expiry)
		for old, b := range r.staged {
			entry, slot := next.Bucket(b.serial), slices.Index(next.Layout.Buckets, old)
			if entry == nil || slot < 0 || next.Move != nil || w.buckets[old].Meta().Tally != b.was {
				return ErrNotReplaceable // a repair, or the like, has come between
			}
			if err := b.CheckFiles(ctx); err != nil {
				return err
			}
			if err := errors.Join(w.Advance(next, old, LoadedOver), w.Advance(next, b.serial, Installed)); err != nil {
				return err
			}
			next.Layout.Buckets[slot], entry.Commit = b.serial, b.Durable()
		}
		var replaced []*bucket.Bucket
		exclusively(func() {
			if err = w.Save(context.WithoutCancel(ctx), next); err != nil {
				return
			}
			for old, b := range r.staged {
				replaced, w.buckets[b.serial] = append(replaced, w.buckets[old]), b.Bucket
				delete(w.buckets, old)
			}
			w.Publish(nil)
			r.staged, done = nil, true
		})
		for _, b := range replaced {
			_ = b.Close() // it is scrap
		}
		return err
	})
	return done, err
}

// Close removes the set of buckets that is not in force. What it cannot remove, the next Open does.
func (r *Replacement) Close() {
	for _, b := range r.staged {
		_ = b.Close() // it is scrap
	}
	_ = r.set.WithWriteLock(context.Background(), func(w *Writer) error { // fails only once closed
		w.RemoveRetired(context.Background())
		return nil
	})
}
