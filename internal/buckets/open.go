package buckets

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// Open opens the buckets of a manifest, and refuses any that is not the one it
// describes. A writer calls TakeOver next.
func Open(ctx context.Context, config Config, m *manifest.Manifest) (*Set, error) {
	if err := config.FollowServers(ctx, m); err != nil {
		return nil, err
	}
	w := newWriter(config, m)
	for _, serial := range m.InUse() {
		if entry := *m.Bucket(serial); entry.Commit != 0 {
			b, err := w.openBucket(ctx, entry, w.ReadOnly)
			if err == nil {
				w.buckets[serial] = b
				err = Check(w.manifest, b, entry)
			}
			if err != nil {
				return nil, errors.Join(err, CloseAll(w.buckets))
			}
		}
	}
	w.stepOpen = m.Move != nil
	w.Publish(w.Cursors())
	return &Set{router: w.router, writeLock: ctxmutex.New(), writer: w, closing: make(chan struct{})}, nil
}

// TakeOver shuts any former owner out of the buckets on servers, and clears up after it.
func (w *Writer) TakeOver(ctx context.Context) error {
	for serial, b := range w.buckets {
		if err := w.fence(ctx, b); err != nil {
			return err
		}
		if err := Check(w.manifest, b, *w.manifest.Bucket(serial)); err != nil {
			return err
		}
	}
	w.Publish(w.Cursors())
	w.RemoveRetired(ctx)
	return nil
}

// fence takes a new term, once, if b is on a server.
func (w *Writer) fence(ctx context.Context, b *bucket.Bucket) error {
	if !b.Shared() {
		return nil
	}
	if w.term == 0 {
		next := w.manifest.Clone()
		next.Term++
		if err := w.Save(ctx, next); err != nil {
			return err
		}
		w.term = next.Term
	}
	return b.Fence(ctx, w.term)
}

// Locate returns where a store's bucket is, without a password.
func Locate(places *locator.Resolver, store manifest.ID, entry manifest.Bucket) (string, error) {
	return places.Locate(entry.Place, bucketName(store, entry.Serial), entry.Engine)
}

func bucketName(store manifest.ID, serial int) string {
	return fmt.Sprintf("bucket-%x-%04d", store[:4], serial)
}

// Driver returns the driver and the location of one of m's buckets.
func (config Config) Driver(m *manifest.Manifest, entry manifest.Bucket) (backend.Driver, string, error) {
	driver, err := backend.Lookup(entry.Engine)
	if err != nil {
		return nil, "", err
	}
	location, err := Locate(config.Places, m.Shape.ID, entry)
	return driver, location, err
}

// BackendConfig gives the engines a quarter of the budget between them.
func (config Config) BackendConfig(m *manifest.Manifest, readOnly bool) backend.Config {
	return backend.Config{ReadOnly: readOnly, Memory: config.Memory / 4 / int64(len(m.Buckets)), Intact: record.Intact}
}

func (w *Writer) openBucket(ctx context.Context, entry manifest.Bucket, readOnly bool) (*bucket.Bucket, error) {
	driver, location, err := w.Driver(w.manifest, entry)
	if err != nil {
		return nil, err
	}
	opened, err := driver.Open(ctx, w.Places.Unlock(location), w.BackendConfig(w.manifest, readOnly))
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

// Check compares what a bucket says of itself with what the manifest says of it.
func Check(m *manifest.Manifest, b *bucket.Bucket, entry manifest.Bucket) error {
	var problem string
	switch meta := b.Meta(); {
	case meta.Store != m.Shape.ID:
		problem = "it belongs to another store"
	case meta.Serial != uint64(entry.Serial):
		problem = fmt.Sprintf("it was swapped with the bucket numbered %04d", meta.Serial)
	case meta.Commit < entry.Commit:
		problem = fmt.Sprintf("it is an older copy, at commit %d of %d", meta.Commit, entry.Commit)
	case meta.Generation > m.Generation:
		problem = "it is newer than the manifest, which must be an older copy"
	default:
		return nil
	}
	return b.Wrap(fmt.Errorf("%w: %s", backend.ErrCorrupt, problem))
}

// Create makes those of the manifest's buckets that are not open yet.
func (w *Writer) Create(ctx context.Context, serials []int) error {
	for _, serial := range serials {
		if w.buckets[serial] == nil {
			b, err := w.createBucket(ctx, *w.manifest.Bucket(serial))
			if err != nil {
				return err
			}
			w.buckets[serial] = b
		}
	}
	return nil
}

// createBucket also adopts an empty bucket that a crash left in its place.
func (w *Writer) createBucket(ctx context.Context, entry manifest.Bucket) (*bucket.Bucket, error) {
	driver, location, err := w.Driver(w.manifest, entry)
	if err != nil {
		return nil, err
	}
	if !locator.IsURL(location) && entry.Place != "" {
		err = disk.MkdirAll(w.Places.Resolve(entry.Place))
	}
	var made backend.Backend
	if err == nil {
		made, err = driver.Create(ctx, w.Places.Unlock(location), w.BackendConfig(w.manifest, false))
	}
	if errors.Is(err, backend.ErrExist) {
		made, err = driver.Open(ctx, w.Places.Unlock(location), w.BackendConfig(w.manifest, false))
	}
	b := bucket.New(made, entry.ID, location)
	if err != nil {
		return nil, b.Wrap(disk.Classify(err))
	}
	if err = w.fence(ctx, b); err == nil || errors.Is(err, bucket.ErrNoMeta) {
		shape := &w.manifest.Shape
		err = b.Init(ctx, bucket.Header{Store: shape.ID, Serial: uint64(entry.Serial), Records: shape.Records, Generation: w.manifest.Generation})
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}
