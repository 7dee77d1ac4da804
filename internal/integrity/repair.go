package integrity

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
)

// Repair is Verify that also mends: it drops damaged records and duplicates, puts
// misplaced ones where they belong, and sets each tally to what its bucket holds.
func (v *Verifier) Repair(ctx context.Context, found func(Finding)) error {
	if err := v.set.WithWriteLock(ctx, func(w *buckets.Writer) error { return w.Recover(ctx) }); err != nil {
		return err
	}
	return inspect(ctx, v.set, found, func(w *buckets.Writer, i *inspection) error {
		for _, f := range i.wrong {
			if err := mend(ctx, w, i, f); err != nil {
				return err
			}
		}
		return nil
	}, func(w *buckets.Writer, all map[int]*inspection) error {
		for serial, b := range w.Buckets() {
			if f, differs := all[serial].tally(); differs {
				found(f)
				if err := b.SetTally(ctx, w.Manifest().Generation, all[serial].audit.Tally); err != nil {
					return err
				}
			}
		}
		return w.Save(ctx, w.Manifest())
	})
}

func mend(ctx context.Context, w *buckets.Writer, i *inspection, f Finding) error {
	beyond := func(what string) error {
		return i.bucket.Wrap(fmt.Errorf("%w: %s; that cannot be repaired in place, so salvage the store", backend.ErrCorrupt, what))
	}
	if f.Kind == Unreadable {
		return beyond("part of it cannot be read")
	}
	if err := w.Recover(ctx); err != nil {
		return err
	}
	if f.Kind == Misplaced {
		value, err := i.bucket.Get(ctx, f.Key)
		if err == nil {
			err = w.Write(ctx, w.Bucket(w.View().Routing.Bucket(f.Key)), []backend.Op{{Key: f.Key, Value: value}})
		}
		if err != nil {
			return err
		}
	}
	changes, _, err := i.bucket.Changes(ctx, []backend.Op{{Key: f.Key}})
	if err == nil && len(changes) == 0 {
		return beyond(record.Describe(f.Key) + " is out of order")
	}
	return errors.Join(err, i.bucket.Commit(ctx, w.Manifest().Generation, changes, nil))
}
