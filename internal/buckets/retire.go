package buckets

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// RemoveRetired removes the buckets that a move, a crash or a failure left behind.
// It only logs a failure, since the store works without it and it is tried again.
func (r *Roster) RemoveRetired(ctx context.Context) {
	if err := r.retireUnused(ctx); err != nil {
		r.w.Logger.Warn("ringshard: could not remove a retired bucket", "error", err)
	}
}

// retireUnused removes the buckets that no layout uses. Each was found empty before the
// manifest stopped using it, or was never used, or is scrap.
func (r *Roster) retireUnused(ctx context.Context) error {
	inUse := r.w.manifest.InUse()
	if len(inUse) == len(r.w.manifest.Buckets) {
		return nil
	}
	if r.w.unsaved {
		if err := r.w.Save(ctx, r.w.manifest); err != nil {
			return err
		}
	}
	r.mark(ctx) // so that it knows of each marker that is about to be needless
	next := r.w.manifest.Clone()
	unused := func(entry manifest.Bucket) bool { return !slices.Contains(inUse, entry.Serial) && !r.Resumable(entry) }
	tried := r.retireOpen(ctx, unused)
	var failed error
	next.Buckets = slices.DeleteFunc(next.Buckets, func(entry manifest.Bucket) bool {
		if !unused(entry) {
			return false
		}
		err, done := tried[entry.Serial]
		if !done {
			err = r.retireClosed(ctx, entry)
		}
		failed = errors.Join(failed, err)
		return err == nil
	})
	r.w.Site().NoteFolders(next)
	if err := r.w.Save(ctx, next); err != nil {
		return err
	}
	r.w.Publish(r.w.View().Routing.Cursors)
	r.mark(ctx)
	return failed
}

// retireOpen closes the open buckets that are unused, on all places at once. It removes those
// that are still where they were, and returns what came of that, by serial number.
func (r *Roster) retireOpen(ctx context.Context, unused func(manifest.Bucket) bool) map[int]error {
	open := map[int]*bucket.Bucket{}
	for _, entry := range r.w.manifest.Buckets {
		if b := r.w.buckets[entry.Serial]; b != nil && unused(entry) {
			open[entry.Serial] = b
			delete(r.w.buckets, entry.Serial)
		}
	}
	if len(open) > 0 {
		r.w.Publish(r.w.View().Routing.Cursors)
	}
	var mu sync.Mutex
	tried := map[int]error{}
	_ = inTurn(open, func(serial int, b *bucket.Bucket) error { // failures are kept by bucket
		// What is at its path now may be something else, or nothing that can be reached.
		gone := b.CheckFiles(ctx)
		err := b.Close()
		if gone == nil && err == nil {
			err = r.w.Remove(ctx, r.w.manifest, *r.w.manifest.Bucket(serial))
		}
		if gone == nil {
			mu.Lock()
			defer mu.Unlock()
			tried[serial] = err
		}
		return nil
	})
	return tried
}

func (r *Roster) retireClosed(ctx context.Context, entry manifest.Bucket) error {
	if state := r.w.State(entry.Serial); state == Discarded || state == Rebuilding && entry.Commit != 0 {
		r.discard(ctx, entry)
		return nil
	}
	ours, err := r.w.inspect(ctx, r.w.manifest, entry)
	switch {
	case ours, errors.Is(err, backend.ErrNotExist): // a crash may have left a part of it
		return r.w.Remove(ctx, r.w.manifest, entry)
	case err == nil:
		r.w.Logger.Warn("ringshard: a bucket with the name of a retired one holds data or is another store's, and is kept",
			"bucket", entry.ID, "location", r.w.Places.Resolve(entry.Place))
	case entry.Commit == 0, entry.Waived: // most likely a location that never worked, or works no more
		r.w.Logger.Warn("ringshard: an empty bucket may have been left behind", "error", err)
	default:
		return err
	}
	return nil
}

// inspect reports whether what is in the place of a closed bucket is that bucket, and empty.
func (config Config) inspect(ctx context.Context, m *manifest.Manifest, entry manifest.Bucket) (bool, error) {
	driver, location, err := config.Driver(m, entry)
	if err != nil {
		return false, err
	}
	opened, err := driver.Open(ctx, config.Places.Unlock(location), config.BackendConfig(m, false))
	b := config.adopt(opened, entry, location, false)
	if err != nil {
		return false, b.Wrap(err)
	}
	ours, err := config.ownsEmpty(ctx, m, b, entry)
	err = errors.Join(err, b.Close())
	return ours && err == nil, err
}

// ownsEmpty reports whether a backend holds no key that is needed, and is either the bucket of an
// entry or no bucket yet. A copy of the store gives its own buckets the same names.
func (config Config) ownsEmpty(ctx context.Context, m *manifest.Manifest, b *bucket.Bucket, entry manifest.Bucket) (bool, error) {
	switch err := b.Refresh(ctx); {
	case errors.Is(err, bucket.ErrNoMeta):
	case err != nil:
		return false, err
	default:
		tag, known := b.Tag()
		if known && tag != entry.Tag || !known && entry.Commit == 0 || Check(m, b, entry) != nil {
			return false, nil //nolint:nilerr // a failed check is the answer
		}
		if entry.Scrap || b.Meta().Tally.Keys != 0 {
			return entry.Scrap, nil
		}
	}
	return b.Empty(ctx)
}

// Remove deletes one of m's buckets, which is closed, whatever it holds.
func (config Config) Remove(ctx context.Context, m *manifest.Manifest, entry manifest.Bucket) error {
	driver, location, err := config.Driver(m, entry)
	if err != nil {
		return err
	}
	return driver.Remove(ctx, config.Places.Unlock(location))
}

// discard removes a closed bucket that has been replaced, or an abandoned successor,
// whatever it holds. What cannot be told to be that bucket stays.
func (r *Roster) discard(ctx context.Context, entry manifest.Bucket) {
	b, err := r.w.openBucket(ctx, r.w.manifest, entry, false)
	if err == nil {
		entry.Commit = 0 // an older copy goes too
		if err = errors.Join(Check(r.w.manifest, b, entry), b.Close()); err == nil {
			err = r.w.Remove(ctx, r.w.manifest, entry)
		}
	}
	if err != nil && !errors.Is(err, backend.ErrNotExist) {
		r.markers.ForgetIfDead(entry.Place, err)
		r.w.Logger.Warn("ringshard: could not remove a bucket that is no longer used; it can be deleted", "error", err)
	}
}
