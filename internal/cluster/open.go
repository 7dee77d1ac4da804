package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// Open opens the buckets of a manifest, and refuses any that is not the one it
// describes. A writer calls Fence next.
func Open(ctx context.Context, config Config, m *manifest.Manifest) (*Cluster, error) {
	c := newCluster(config, m)
	for _, serial := range m.InUse() {
		if entry := *m.Bucket(serial); entry.Commit != 0 {
			b, err := c.openBucket(ctx, entry, c.ReadOnly)
			if err == nil {
				c.buckets[serial] = b
				err = c.check(b, entry)
			}
			if err != nil {
				return nil, errors.Join(err, c.closeBuckets())
			}
		}
	}
	c.unsettled = m.Move != nil
	c.publish(c.cursors())
	return c, nil
}

// Fence shuts any former owner out of the buckets on servers.
func (c *Cluster) Fence(ctx context.Context) error {
	for serial, b := range c.buckets {
		if err := c.fence(ctx, b); err != nil {
			return err
		}
		if err := c.check(b, *c.manifest.Bucket(serial)); err != nil {
			return err
		}
	}
	c.publish(c.cursors())
	return nil
}

// Tidy removes any buckets that a crash or a failure left behind.
func (c *Cluster) Tidy(ctx context.Context) {
	_ = c.inTurn(ctx, func() error { c.tidy(ctx); return nil }) // fails only once closed or cancelled
}

// tidy only logs a failure, since the store works without it and it is tried again.
func (c *Cluster) tidy(ctx context.Context) {
	if err := c.sweep(ctx); err != nil {
		c.Logger.Warn("ringshard: could not remove a retired bucket", "error", err)
	}
}

// fence takes a new term, once, if b is on a server.
func (c *Cluster) fence(ctx context.Context, b *bucket.Bucket) error {
	if !b.Shared() {
		return nil
	}
	if c.term == 0 {
		next := c.manifest.Clone()
		next.Term++
		if err := c.save(ctx, next); err != nil {
			return err
		}
		c.term = next.Term
	}
	return b.Fence(ctx, c.term)
}

// Locate returns where a store's bucket is, without a password.
func Locate(places *locator.Resolver, store manifest.ID, entry manifest.Bucket) (string, error) {
	return places.Locate(entry.Place, fmt.Sprintf("bucket-%x-%04d", store[:4], entry.Serial), entry.Engine)
}

func (c *Cluster) driver(entry manifest.Bucket) (backend.Driver, string, error) {
	driver, err := backend.Lookup(entry.Engine)
	if err != nil {
		return nil, "", err
	}
	location, err := Locate(c.Places, c.manifest.Shape.ID, entry)
	return driver, location, err
}

// backendConfig gives the engines a quarter of the budget between them.
func (c *Cluster) backendConfig(readOnly bool) backend.Config {
	return backend.Config{ReadOnly: readOnly, Memory: c.Memory / 4 / int64(len(c.manifest.Buckets)), Intact: record.Intact}
}

func (c *Cluster) openBucket(ctx context.Context, entry manifest.Bucket, readOnly bool) (*bucket.Bucket, error) {
	driver, location, err := c.driver(entry)
	if err != nil {
		return nil, err
	}
	opened, err := driver.Open(ctx, c.Places.Unlock(location), c.backendConfig(readOnly))
	b := bucket.New(opened, entry.ID, location)
	if errors.Is(err, backend.ErrNotExist) {
		err = fmt.Errorf("%w: it %w; check that its disk is mounted", backend.ErrCorrupt, err)
	}
	if err != nil {
		return nil, b.Wrap(err)
	}
	if err := b.Refresh(ctx); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

// check compares what a bucket says of itself with what the manifest says of it.
func (c *Cluster) check(b *bucket.Bucket, entry manifest.Bucket) error {
	var problem string
	switch meta := b.Meta(); {
	case meta.Store != c.manifest.Shape.ID:
		problem = "it belongs to another store"
	case meta.Serial != uint64(entry.Serial):
		problem = fmt.Sprintf("it was swapped with the bucket numbered %04d", meta.Serial)
	case meta.Commit < entry.Commit:
		problem = fmt.Sprintf("it is an older copy, at commit %d of %d", meta.Commit, entry.Commit)
	case meta.Generation > c.manifest.Generation:
		problem = "it is newer than the manifest, which must be an older copy"
	default:
		return nil
	}
	return b.Wrap(fmt.Errorf("%w: %s", backend.ErrCorrupt, problem))
}

// create makes those of the manifest's buckets that are not open yet.
func (c *Cluster) create(ctx context.Context, serials []int) error {
	for _, serial := range serials {
		if c.buckets[serial] == nil {
			b, err := c.createBucket(ctx, *c.manifest.Bucket(serial))
			if err != nil {
				return err
			}
			c.buckets[serial] = b
		}
	}
	return nil
}

// createBucket also adopts an empty bucket that a crash left in its place.
func (c *Cluster) createBucket(ctx context.Context, entry manifest.Bucket) (*bucket.Bucket, error) {
	driver, location, err := c.driver(entry)
	if err != nil {
		return nil, err
	}
	if !locator.IsURL(location) && entry.Place != "" {
		err = disk.MkdirAll(c.Places.Resolve(entry.Place))
	}
	var made backend.Backend
	if err == nil {
		made, err = driver.Create(ctx, c.Places.Unlock(location), c.backendConfig(false))
	}
	if errors.Is(err, backend.ErrExist) {
		made, err = driver.Open(ctx, c.Places.Unlock(location), c.backendConfig(false))
	}
	b := bucket.New(made, entry.ID, location)
	if err != nil {
		return nil, b.Wrap(disk.Classify(err))
	}
	if err = c.fence(ctx, b); err == nil || errors.Is(err, bucket.ErrNoMeta) {
		shape := &c.manifest.Shape
		err = b.Init(ctx, bucket.Header{Store: shape.ID, Serial: uint64(entry.Serial), Records: shape.Records, Generation: c.manifest.Generation})
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

// sweep removes the buckets that no layout uses. Each was found empty before the
// manifest stopped using it, or was never used.
func (c *Cluster) sweep(ctx context.Context) error {
	inUse := c.manifest.InUse()
	if len(inUse) == len(c.manifest.Buckets) {
		return nil
	}
	if c.unsaved {
		if err := c.save(ctx, c.manifest); err != nil {
			return err
		}
	}
	next := c.manifest.Clone()
	var failed error
	next.Buckets = slices.DeleteFunc(next.Buckets, func(entry manifest.Bucket) bool {
		if slices.Contains(inUse, entry.Serial) {
			return false
		}
		err := c.retire(ctx, entry)
		failed = errors.Join(failed, err)
		return err == nil
	})
	if err := c.save(ctx, next); err != nil {
		return err
	}
	c.publish(c.view.Load().routing.Cursors)
	return failed
}

func (c *Cluster) retire(ctx context.Context, entry manifest.Bucket) error {
	if b := c.buckets[entry.Serial]; b != nil {
		delete(c.buckets, entry.Serial)
		c.publish(c.view.Load().routing.Cursors)
		if err := b.Close(); err != nil {
			return err
		}
		return c.remove(ctx, entry)
	}
	// A copy of the store's folder may be using a bucket of this name.
	b, err := c.openBucket(ctx, entry, false)
	switch {
	case err == nil:
		if err := b.Close(); err != nil || b.Meta().Tally.Keys != 0 {
			return err
		}
	case errors.Is(err, bucket.ErrNoMeta), errors.Is(err, backend.ErrNotExist):
	case entry.Commit == 0: // most likely a location that never worked
		c.Logger.Warn("ringshard: an empty bucket may have been left behind", "error", err)
		return nil
	default:
		return err
	}
	return c.remove(ctx, entry)
}

func (c *Cluster) remove(ctx context.Context, entry manifest.Bucket) error {
	driver, location, err := c.driver(entry)
	if err != nil {
		return err
	}
	return driver.Remove(ctx, c.Places.Unlock(location))
}
