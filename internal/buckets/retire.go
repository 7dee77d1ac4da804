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
// manifest stopped using it, or was never used.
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
	next := w.manifest.Clone()
	var failed error
	next.Buckets = slices.DeleteFunc(next.Buckets, func(entry manifest.Bucket) bool {
		if slices.Contains(inUse, entry.Serial) {
			return false
		}
		err := w.retire(ctx, entry)
		failed = errors.Join(failed, err)
		return err == nil
	})
	if err := w.Save(ctx, next); err != nil {
		return err
	}
	w.Publish(w.View().Routing.Cursors)
	return failed
}

func (w *Writer) retire(ctx context.Context, entry manifest.Bucket) error {
	if b := w.buckets[entry.Serial]; b != nil {
		delete(w.buckets, entry.Serial)
		w.Publish(w.View().Routing.Cursors)
		if err := b.Close(); err != nil {
			return err
		}
		return w.remove(ctx, entry)
	}
	// A copy of the store's folder may be using a bucket of this name.
	b, err := w.openBucket(ctx, entry, false)
	switch {
	case err == nil:
		if err := b.Close(); err != nil || b.Meta().Tally.Keys != 0 {
			return err
		}
	case errors.Is(err, bucket.ErrNoMeta), errors.Is(err, backend.ErrNotExist):
	case entry.Commit == 0: // most likely a location that never worked
		w.Logger.Warn("ringshard: an empty bucket may have been left behind", "error", err)
		return nil
	default:
		return err
	}
	return w.remove(ctx, entry)
}

func (w *Writer) remove(ctx context.Context, entry manifest.Bucket) error {
	driver, location, err := w.Driver(w.manifest, entry)
	if err != nil {
		return err
	}
	return driver.Remove(ctx, w.Places.Unlock(location))
}
