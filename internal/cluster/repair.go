package cluster

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// Repair is Verify that also mends: it drops damaged records and duplicates, puts
// misplaced ones where they belong, and sets each tally to what its bucket holds.
func (c *Cluster) Repair(ctx context.Context, found func(Finding)) error {
	if err := c.inTurn(ctx, func() error { return c.settle(ctx) }); err != nil {
		return err
	}
	return c.inspect(ctx, found, func(i *inspection) error {
		for _, f := range i.wrong {
			if err := c.mend(ctx, i, f); err != nil {
				return err
			}
		}
		return nil
	}, func(all map[int]*inspection) error {
		for serial, b := range c.buckets {
			if f, differs := all[serial].tally(); differs {
				found(f)
				if err := b.SetTally(ctx, c.manifest.Generation, all[serial].audit.Tally); err != nil {
					return err
				}
			}
		}
		return c.save(ctx, c.manifest)
	})
}

func (c *Cluster) mend(ctx context.Context, i *inspection, f Finding) error {
	beyond := func(what string) error {
		return i.bucket.Wrap(fmt.Errorf("%w: %s; that cannot be repaired in place, so salvage the store", backend.ErrCorrupt, what))
	}
	if f.Kind == Unreadable {
		return beyond("part of it cannot be read")
	}
	if err := c.settle(ctx); err != nil {
		return err
	}
	if f.Kind == Misplaced {
		value, err := i.bucket.Get(ctx, f.Key)
		if err == nil {
			err = c.write(ctx, c.buckets[c.view.Load().routing.Bucket(f.Key)], []backend.Op{{Key: f.Key, Value: value}})
		}
		if err != nil {
			return err
		}
	}
	changes, _, err := i.bucket.Changes(ctx, []backend.Op{{Key: f.Key}})
	if err == nil && len(changes) == 0 {
		return beyond(record.Describe(f.Key) + " is out of order")
	}
	return errors.Join(err, i.bucket.Commit(ctx, c.manifest.Generation, changes, nil))
}
