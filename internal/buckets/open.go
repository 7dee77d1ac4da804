package buckets

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

// Open opens the buckets of a manifest, and refuses any that is not the one it
// describes. A writer calls TakeOver next.
func Open(ctx context.Context, config Config, m *manifest.Manifest) (*Set, error) {
	if err := config.Site().FollowServers(ctx, m); err != nil {
		return nil, err
	}
	w := newWriter(config, config.FindMoved(ctx, m))
	w.unsaved = w.manifest != m && !w.ReadOnly
	if err := w.Roster.openAll(ctx); err != nil {
		return nil, errors.Join(err, CloseAll(w.buckets))
	}
	w.stepOpen, w.midEpoch = m.Move != nil, true
	w.Publish(w.Cursors())
	s := &Set{router: w.router, writeLock: ctxmutex.New(), writer: w, closing: make(chan struct{})}
	s.noteHeld()
	return s, nil
}

// An opening is one bucket of a manifest, and what came of opening or making it.
type opening struct {
	entry  manifest.Bucket
	bucket *bucket.Bucket
	err    error
}

// inPlaces calls work for each opening: on each place one after the other, and on all places at once.
// Once work reports that the whole has failed, it is not called again on that place.
func inPlaces(all []*opening, work func(*opening) (fatal bool)) {
	var failed sync.Map
	_ = parallel.InLanes(1, all, func(o *opening) string { return o.entry.Place }, func(o *opening) error { // each keeps its error
		if _, over := failed.Load(o.entry.Place); !over && work(o) {
			failed.Store(o.entry.Place, true)
		}
		return nil
	})
}

// closeOpenings closes the buckets of a job that has failed in any case.
func closeOpenings(all []*opening) (err error) {
	for _, o := range all {
		if o.bucket != nil {
			err = errors.Join(err, o.bucket.Close())
		}
	}
	return err
}

func (r *Roster) openAll(ctx context.Context) error {
	m, lost := r.w.manifest, map[int]error{}
	var all []*opening
	for _, serial := range m.InUse() {
		if entry := m.Bucket(serial); entry.Commit != 0 {
			all = append(all, &opening{entry: *entry})
		}
	}
	refuses := func(err error) bool { return !isLoss(err) || ctx.Err() != nil || errors.Is(err, errOldManifest) }
	needsAll := m.Move == nil && !r.w.Partial
	inPlaces(all, func(o *opening) bool {
		o.bucket, o.err = r.w.openListed(ctx, m, o.entry)
		return o.err != nil && (needsAll || refuses(o.err))
	})

	r.w.earlierCopies = map[int]*backend.Range{}
	for i, o := range all {
		entry, serial, b := o.entry, o.entry.Serial, o.bucket
		if o.err != nil {
			if refuses(o.err) {
				return errors.Join(o.err, closeOpenings(all[i:]))
			}
			lost[serial] = o.err
			if needsAll {
				return errors.Join(r.w.Absences.doWithout(lost), closeOpenings(all[i:]))
			}
			continue
		}
		r.w.earlierCopies[serial] = entry.Copied
		if r.w.State(serial) == Serving || r.w.Absences.takesBack(b, serial) {
			r.w.buckets[serial] = b
			continue
		}
		lost[serial] = b.Wrap(errGivenUp)
		if b.Close() != nil {
			r.w.Logger.Warn("ringshard: could not close a bucket that was given up", "location", b.Location)
		}
	}
	return r.w.Absences.doWithout(lost)
}

// Driver returns the driver and the location of one of m's buckets.
func (config Config) Driver(m *manifest.Manifest, entry manifest.Bucket) (backend.Driver, string, error) {
	driver, err := backend.Lookup(entry.Engine)
	if err != nil {
		return nil, "", err
	}
	location, err := placement.Locate(config.Places, m.Shape.ID, entry)
	return driver, location, err
}

// BackendConfig gives the engines a quarter of the budget between them.
func (config Config) BackendConfig(m *manifest.Manifest, readOnly bool) backend.Config {
	return backend.Config{ReadOnly: readOnly, Memory: config.Memory / 4 / int64(len(m.Buckets)), Intact: record.KeyIntact}
}

func (config Config) openBucket(ctx context.Context, m *manifest.Manifest, entry manifest.Bucket, readOnly bool) (*bucket.Bucket, error) {
	driver, location, err := config.Driver(m, entry)
	if err != nil {
		return nil, err
	}
	opened, err := driver.Open(ctx, config.Places.Unlock(location), config.BackendConfig(m, readOnly))
	b := config.adopt(opened, entry, location, readOnly)
	if errors.Is(err, backend.ErrNotExist) {
		err = fmt.Errorf("%w: it %w; check that its disk is mounted or, if it has moved, give its folder as a location",
			backend.ErrCorrupt, err)
	}
	if err != nil {
		return nil, b.Wrap(err)
	}
	if err := b.Refresh(ctx); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

var errOldManifest = fmt.Errorf("%w: it is newer than the manifest, which must be an older copy", backend.ErrCorrupt)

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
		return b.Wrap(errOldManifest)
	default:
		return nil
	}
	return b.Wrap(fmt.Errorf("%w: %s", backend.ErrCorrupt, problem))
}

// adopt wraps a backend that was opened at a location. An engine makes files from its
// opening to its closing, so at both they get the store's owner and mode.
func (config Config) adopt(opened backend.Backend, entry manifest.Bucket, location string, readOnly bool) *bucket.Bucket {
	b := bucket.New(opened, entry.ID, location)
	b.Place, b.Device = entry.Place, config.deviceOf(entry, location)
	if readOnly || locator.IsURL(location) {
		return b
	}
	owner, path := config.Site().OwnerAt(location), location
	if target := disk.RealPath(location); owner != (disk.Owner{}) && disk.OwnerOf(target) == owner { // a link leads to nothing of root's
		path = target
	}
	b.Closed = func() error {
		disk.SharingOf(config.Places.Home()).Apply(path)
		return owner.Give(path)
	}
	_ = b.Closed() // Close tries again, and reports a failure
	return b
}

// openListed opens a bucket, and refuses any other than the one that its entry describes.
func (config Config) openListed(ctx context.Context, m *manifest.Manifest, entry manifest.Bucket) (*bucket.Bucket, error) {
	if entry.Barred {
		location, err := placement.Locate(config.Places, m.Shape.ID, entry)
		return nil, cmp.Or(err, bucket.New(nil, entry.ID, location).Wrap(errBarred))
	}
	b, err := config.openBucket(ctx, m, entry, config.ReadOnly)
	if err != nil {
		return nil, err
	}
	if err := Check(m, b, entry); err != nil {
		_ = b.Close() // it is refused in any case
		return nil, err
	}
	return b, nil
}
