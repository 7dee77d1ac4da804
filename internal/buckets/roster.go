package buckets

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A Roster opens, creates and removes the buckets that the manifest lists, and keeps the
// markers beside them. The write lock guards it.
type Roster struct {
	w          *Writer
	markers    *placement.Markers
	term       uint64                 // what buckets on servers are fenced with, once there are any
	successors map[int]*bucket.Bucket // the open ones, by serial number
}

// TakeOver shuts any former owner out of the buckets on servers, and clears up after it.
func (r *Roster) TakeOver(ctx context.Context) error {
	for _, b := range r.w.buckets {
		if err := r.takeTerm(ctx, b); err != nil {
			return err
		}
	}
	if err := inTurn(r.w.buckets, func(serial int, b *bucket.Bucket) error {
		if err := r.fence(ctx, b); err != nil {
			return err
		}
		return Check(r.w.manifest, b, *r.w.manifest.Bucket(serial))
	}); err != nil {
		return err
	}
	r.w.Publish(r.w.Cursors())
	r.notePlaces(ctx)
	r.RemoveRetired(ctx)
	r.mark(ctx)
	return nil
}

// notePlaces stores where the home and the buckets have been found. A store on a
// full disk must open, so a failure is left to the next write.
func (r *Roster) notePlaces(ctx context.Context) {
	site, was, next := r.w.Site(), r.w.manifest, r.w.manifest.Clone()
	site.NoteFolders(next)
	moved := was.Home != site.HomeFolder()
	if moved && was.Home != "" && home.Twin(r.w.Places.Home(), was.Home, was.Shape.ID) == "" {
		site.DropMarkers(ctx, was, was.Home)
	}
	if r.w.unsaved || moved || !slices.Equal(was.Folders, next.Folders) || !slices.Equal(was.Mounts, next.Mounts) {
		r.w.manifest = next
		if err := r.w.Save(ctx, next); err != nil {
			r.w.Logger.Warn("ringshard: could not note where the store's files are", "error", err)
		}
	}
}

// takeTerm takes a new term, once, if b is on a server.
func (r *Roster) takeTerm(ctx context.Context, b *bucket.Bucket) error {
	if !b.Shared() || r.term != 0 {
		return nil
	}
	next := r.w.manifest.Clone()
	next.Term++
	if err := r.w.Save(ctx, next); err != nil {
		return err
	}
	r.term = next.Term
	return nil
}

// fence shuts former owners out of b, if it is on a server. After takeTerm, it can run for several buckets at once.
func (r *Roster) fence(ctx context.Context, b *bucket.Bucket) error {
	if err := r.takeTerm(ctx, b); err != nil || !b.Shared() {
		return err
	}
	return b.Fence(ctx, r.term)
}

// mark brings the markers beside the buckets up to date.
func (r *Roster) mark(ctx context.Context) {
	answers := map[int]bool{}
	for serial, b := range r.w.buckets {
		answers[serial] = b.Missing() == nil
	}
	r.markers.Update(ctx, r.w.manifest, answers)
}

// prepareFolder makes sure that a new bucket at a place lands on the disk that is meant.
func (r *Roster) prepareFolder(ctx context.Context, place string) error {
	if dir, ok := r.w.Site().Folder(place); ok && place != "" && !placement.Absent(dir) {
		for serial, b := range r.w.buckets {
			if b.Place == place && b.Present() && !r.beingReplaced(serial) {
				return b.CheckFiles(ctx) // the folder is the right one if it has that bucket
			}
		}
	}
	return r.w.Site().PrepareFolder(r.w.manifest, place)
}

// Create makes those of the manifest's buckets that are not open yet.
func (r *Roster) Create(ctx context.Context, serials []int) error {
	var due []int
	for _, serial := range serials {
		if r.w.buckets[serial] != nil || slices.Contains(due, serial) {
			continue
		}
		if _, err := r.w.after(serial, created); err != nil {
			return err
		}
		due = append(due, serial)
	}
	made, err := r.Make(ctx, due...)
	if err != nil {
		return err
	}
	maps.Copy(r.w.buckets, made)
	r.w.manifest = r.w.manifest.Clone()
	r.w.Site().NoteFolders(r.w.manifest)
	r.mark(ctx)
	return nil
}

var errTaken = fmt.Errorf("%w, and holds data or belongs to a copy of this store: move it away, or choose another location",
	backend.ErrExist)

// Make creates all or none of some buckets that the manifest lists, and leaves them to the caller by their
// serial numbers. It also adopts what a crash left of an earlier try. What a failure leaves is retired like that.
func (r *Roster) Make(ctx context.Context, serials ...int) (map[int]*bucket.Bucket, error) {
	var all []*opening
	for _, serial := range serials {
		entry := *r.w.manifest.Bucket(serial)
		all = append(all, &opening{entry: entry})
		// Lanes must not make one parent at once. The lane tries again, and reports a failure.
		if dir, ok := r.w.Site().Folder(entry.Place); ok && placement.Absent(filepath.Dir(dir)) {
			_ = r.prepareFolder(ctx, entry.Place)
		}
	}
	inPlaces(all, func(o *opening) bool {
		o.bucket, o.err = r.makeBackend(ctx, o.entry)
		return o.err != nil
	})
	var err error
	made := map[int]*bucket.Bucket{}
	for _, o := range all {
		if err = cmp.Or(err, o.err); err == nil {
			made[o.entry.Serial], err = o.bucket, r.takeTerm(ctx, o.bucket)
		}
	}
	if err == nil {
		err = inTurn(made, func(serial int, b *bucket.Bucket) error { return r.initialize(ctx, serial, b) })
	}
	if err != nil {
		return nil, errors.Join(err, closeOpenings(all))
	}
	return made, nil
}

// makeBackend returns the empty backend of a bucket.
func (r *Roster) makeBackend(ctx context.Context, entry manifest.Bucket) (*bucket.Bucket, error) {
	driver, location, err := r.w.Driver(r.w.manifest, entry)
	if err != nil {
		return nil, err
	}
	var made backend.Backend
	if err = r.prepareFolder(ctx, entry.Place); err == nil {
		made, err = driver.Create(ctx, r.w.Places.Unlock(location), r.w.BackendConfig(r.w.manifest, false))
	}
	existed := errors.Is(err, backend.ErrExist)
	if existed {
		made, err = driver.Open(ctx, r.w.Places.Unlock(location), r.w.BackendConfig(r.w.manifest, false))
	}
	b := r.w.adopt(made, entry, location, false)
	if err != nil {
		return nil, b.Wrap(disk.Classify(err))
	}
	if existed { // before the fence, which would shut its owner out
		var ours bool
		if ours, err = r.w.ownsEmpty(ctx, r.w.manifest, b, entry); err == nil && !ours {
			err = b.Wrap(errTaken)
		}
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

// initialize fences an empty backend, and gives it its first meta record.
func (r *Roster) initialize(ctx context.Context, serial int, b *bucket.Bucket) error {
	if err := r.fence(ctx, b); err != nil && !errors.Is(err, bucket.ErrNoMeta) {
		return err
	}
	m := r.w.manifest
	header := bucket.Header{Store: m.Shape.ID, Serial: uint64(serial), Records: m.Shape.Records, Generation: m.Generation}
	return b.Init(ctx, header, m.Shape.Ordered, m.Bucket(serial).Tag)
}
