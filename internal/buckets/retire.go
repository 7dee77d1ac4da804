package buckets

import (
	"context"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// RemoveRetired removes the buckets that a move, a crash or a failure left behind.
// It only logs a failure, since the store works without it and it is tried again.
func (w *Writer) RemoveRetired(ctx context.Context) {
	if err := w.retireUnused(ctx); err != nil {
		w.Logger.Warn("ringshard: could not remove a retired bucket", "error", err)
	}
}

// retireUnused removes the buckets that no layout uses. Each was found empty before the
// manifest stopped using it, or was never used, or is scrap.
func (w *Writer) retireUnused(ctx context.Context) error {
	inUse := w.manifest.InUse()
	if len(inUse) == len(w.manifest.Buckets) {
		return nil
	}
	if w.unsaved {
		if err := w.Save(ctx, w.manifest); err != nil {
			return err
		}
	}
	w.mark(ctx) // so that it knows of each marker that is about to be needless
	next := w.manifest.Clone()
	var failed error
	next.Buckets = slices.DeleteFunc(next.Buckets, func(entry manifest.Bucket) bool {
		if slices.Contains(inUse, entry.Serial) || w.resumable(entry) {
			return false
		}
		err := w.retire(ctx, entry)
		failed = errors.Join(failed, err)
		return err == nil
	})
	w.Site().NoteFolders(next)
	if err := w.Save(ctx, next); err != nil {
		return err
	}
	w.Publish(w.View().Routing.Cursors)
	w.mark(ctx)
	return failed
}

func (w *Writer) retire(ctx context.Context, entry manifest.Bucket) error {
	if b := w.buckets[entry.Serial]; b != nil {
		delete(w.buckets, entry.Serial)
		w.Publish(w.View().Routing.Cursors)
		// What is at its path now may be something else, or nothing that can be reached.
		gone := b.CheckFiles(ctx)
		if err := b.Close(); gone == nil {
			if err != nil {
				return err
			}
			return w.remove(ctx, entry)
		}
	}
	if state := w.State(entry.Serial); state == Discarded || state == Rebuilding && entry.Commit != 0 {
		w.discard(ctx, entry)
		return nil
	}
	ours, err := w.inspect(ctx, entry)
	switch {
	case ours, errors.Is(err, backend.ErrNotExist): // a crash may have left a part of it
		return w.remove(ctx, entry)
	case err == nil:
		w.Logger.Warn("ringshard: a bucket with the name of a retired one holds data or is another store's, and is kept", "bucket", entry.ID, "location", w.Places.Resolve(entry.Place))
	case entry.Commit == 0, entry.Waived: // most likely a location that never worked, or works no more
		w.Logger.Warn("ringshard: an empty bucket may have been left behind", "error", err)
	default:
		return err
	}
	return nil
}

// inspect reports whether what is in the place of a closed bucket is that bucket, and empty.
func (w *Writer) inspect(ctx context.Context, entry manifest.Bucket) (bool, error) {
	driver, location, err := w.Driver(w.manifest, entry)
	if err != nil {
		return false, err
	}
	opened, err := driver.Open(ctx, w.Places.Unlock(location), w.BackendConfig(w.manifest, false))
	b := w.adopt(opened, entry, location, false)
	if err != nil {
		return false, b.Wrap(err)
	}
	ours, err := w.ownsEmpty(ctx, b, entry)
	err = errors.Join(err, b.Close())
	return ours && err == nil, err
}

// ownsEmpty reports whether a backend holds no key that is needed, and is either the bucket of an
// entry or no bucket yet. A copy of the store gives its own buckets the same names.
func (w *Writer) ownsEmpty(ctx context.Context, b *bucket.Bucket, entry manifest.Bucket) (bool, error) {
	switch err := b.Refresh(ctx); {
	case errors.Is(err, bucket.ErrNoMeta):
	case err != nil:
		return false, err
	default:
		tag, known := b.Tag()
		if known && tag != entry.Tag || !known && entry.Commit == 0 || Check(w.manifest, b, entry) != nil {
			return false, nil //nolint:nilerr // a failed check is the answer
		}
		if entry.Scrap || b.Meta().Tally.Keys != 0 {
			return entry.Scrap, nil
		}
	}
	return b.Empty(ctx)
}

func (w *Writer) remove(ctx context.Context, entry manifest.Bucket) error {
	driver, location, err := w.Driver(w.manifest, entry)
	if err != nil {
		return err
	}
	return driver.Remove(ctx, w.Places.Unlock(location))
}
