package integrity

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
)

// Repair is Verify that also mends: it writes the manifest, the journal and meta records
// anew, drops damaged records and duplicates, puts misplaced ones where they belong, and
// sets each tally to what its bucket holds. A bucket that is beyond repair does not keep
// it from the others.
func (v *Verifier) Repair(ctx context.Context, found func(Finding)) error {
	if err := v.repairHome(ctx, found); err != nil {
		return err
	}
	if err := v.set.WithWriteLock(ctx, func(w *buckets.Writer) error { return w.Recover(ctx) }); err != nil {
		return err
	}
	var left error // the damage that stays
	err := inspect(ctx, v.set, found, func(w *buckets.Writer, i *inspection) error {
		var err error
		if i.failed {
			err = beyondRepair(i, i.wrong[len(i.wrong)-1].Detail)
		}
		for n := 0; n < len(i.wrong) && err == nil; n++ {
			err = mend(ctx, w, i, i.wrong[n])
		}
		if isDamage(err) {
			i.failed, left = true, errors.Join(left, err)
			return nil
		}
		return err
	}, func(w *buckets.Writer, all map[int]*inspection) error {
		for serial, b := range w.Buckets() {
			if f, differs := all[serial].tally(); differs {
				found(f)
				if err := b.SetTally(ctx, w.Manifest().Generation, all[serial].audit.Tally); err != nil {
					return err
				}
			}
		}
		checkBalance(w, v.writes.Next(), func(f Finding) {
			found(f)
			left = errors.Join(left, fmt.Errorf("%w: bucket %d %s; resize the store to deal the labels anew", backend.ErrCorrupt, f.Bucket, f.Detail))
		})
		return w.Save(ctx, w.Manifest())
	})
	return errors.Join(left, err)
}

func beyondRepair(i *inspection, what string) error {
	return i.bucket.Wrap(fmt.Errorf("%w: it cannot be repaired in place, so salvage the store: %s", backend.ErrCorrupt, what))
}

func mend(ctx context.Context, w *buckets.Writer, i *inspection, f Finding) error {
	if err := w.Recover(ctx); err != nil {
		return err
	}
	if f.Kind == BadTally { // any commit writes the meta record anew
		return i.bucket.Commit(ctx, w.Manifest().Generation, nil, nil)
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
	changes, _, err := i.bucket.Changes(ctx, []backend.Op{{Key: f.Key}}, nil)
	if err != nil {
		return err
	}
	if len(changes) == 0 {
		return beyondRepair(i, record.Describe(f.Key)+" is out of order")
	}
	return i.bucket.Commit(ctx, w.Manifest().Generation, changes, nil)
}
