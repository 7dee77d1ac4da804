package staging

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/placement"
)

// The manifest lists a successor with its progress, so that a rebuild can go on after a crash.
// These calls begin and end a successor, and need the write lock.

var errUnmirrored = errors.New("it was lost before the store had an archive of it: restore a backup, or salvage the store")

// OpenSuccessor opens a successor for a bucket, and holds off moves until [buckets.Roster.Release].
// It goes on with an unfinished one, unless that is elsewhere than asked for. A nil place
// and an empty engine mean those of that one, or else of the old bucket.
func OpenSuccessor(ctx context.Context, w *buckets.Writer, old int, place *string, engine string) (*Successor, error) {
	if w.Manifest().MirrorOf(old) == nil {
		return nil, w.Bucket(old).Wrap(errUnmirrored)
	}
	for _, b := range w.Buckets() { // a failed step may have moved a cursor
		if err := b.Refresh(ctx); err != nil {
			return nil, err
		}
	}
	like := *w.Manifest().Bucket(old)
	i := slices.IndexFunc(w.Manifest().Buckets, func(entry manifest.Bucket) bool {
		return w.Roster.Resumable(entry) && entry.Rebuild.Of == old
	})
	var earlier manifest.Bucket
	if i >= 0 {
		if earlier = w.Manifest().Buckets[i]; earlier.Commit != 0 {
			like = earlier
		}
	}
	if place == nil {
		place = new(placement.RealPlace(w.Places, w.Manifest().Shape.ID, like))
	}
	entry, err := buckets.Place(w.Places, *place, engine, buckets.FolderEngine(like.Engine, w.Manifest().Target().Engine))
	if err != nil {
		return nil, err
	}
	if earlier.Commit != 0 && earlier.Place == entry.Place && earlier.Engine == entry.Engine {
		b, err := w.Roster.Reopen(ctx, earlier)
		if err == nil {
			return newSuccessor(w, staged{b, earlier.Serial, old}), nil
		} else if !errors.Is(err, backend.ErrCorrupt) {
			return nil, err
		}
	}

	next := w.Manifest().Clone()
	if i >= 0 {
		if err := abandon(w, next, earlier.Serial); err != nil {
			return nil, err
		}
	}
	entry.Rebuild = &manifest.Rebuild{Of: old, Routing: w.Roster.RoutingDigest()}
	serial := buckets.AddBucket(next, like.ID, entry)
	if err := w.Save(ctx, next); err != nil {
		return nil, err
	}
	w.Roster.RemoveRetired(ctx) // an abandoned one may take the room that this one needs
	b, err := create(ctx, w, serial, old)
	if err != nil {
		return nil, errors.Join(err, w.Befall(serial, buckets.NeverCreated))
	}
	r := newSuccessor(w, b)
	return r, NoteProgress(ctx, w, r)
}

// abandon leaves an unfinished successor to be removed.
func abandon(w *buckets.Writer, next *manifest.Manifest, serial int) error {
	if next.Bucket(serial).Commit == 0 {
		return w.Advance(next, serial, buckets.NeverCreated)
	}
	return w.Advance(next, serial, buckets.Abandoned)
}

// NoteProgress stores how far some successors have got.
func NoteProgress(ctx context.Context, w *buckets.Writer, successors ...*Successor) error {
	next := w.Manifest().Clone()
	for _, r := range successors {
		entry := next.Bucket(r.serial)
		entry.Commit, entry.Rebuild = r.bucket.Durable(), new(r.Progress)
	}
	return w.Save(ctx, next)
}

// Abandon gives up a successor, so that the next rebuild starts anew.
func (r *Successor) Abandon(ctx context.Context, w *buckets.Writer) error {
	next := w.Manifest().Clone()
	if err := abandon(w, next, r.serial); err != nil {
		return err
	}
	return w.Save(ctx, next)
}

// Wanted returns the epoch whose end a successor must reach to be installed. For
// a missing bucket that is the last one that wrote to it.
func (r *Successor) Wanted(w *buckets.Writer) uint64 {
	if w.Bucket(r.replaces).Missing() != nil {
		return min(w.Manifest().Bucket(r.replaces).Through, w.Manifest().Epoch-1)
	}
	return w.Manifest().Epoch - 1
}

// Install puts it in the place of its bucket. No checkpoint may be under way.
func (r *Successor) Install(ctx context.Context, w *buckets.Writer) error {
	if err := w.Recover(ctx); err != nil {
		return err
	}
	b := r.bucket
	if !r.Progress.Proved || r.Progress.Epoch < r.Wanted(w) || r.Progress.Routing != w.Roster.RoutingDigest() {
		return b.Wrap(errors.New("another bucket was lost or came back during the rebuild: run it again"))
	}
	cursor := w.Cursors()[r.replaces]
	if err := b.Commit(ctx, w.Manifest().Generation, nil, func(meta *bucket.Meta, _ []bucket.Change) {
		if cursor != nil {
			meta.Move, meta.Cursor = w.Manifest().Move.Number, cursor
		}
	}); err != nil {
		return err
	}
	swap, err := prepareSwap(ctx, w, buckets.Rebuilt, r.staged)
	if err != nil {
		return err
	}
	next := swap.next
	for _, serial := range w.View().Missing {
		// If it came back with an older cursor, no bounds would lead to the copies in the new bucket.
		if serial != r.replaces && next.Bucket(serial).Ahead {
			if err := w.Advance(next, serial, buckets.MissedWrite); err != nil {
				return err
			}
		}
	}
	leavePlace(next, *next.Bucket(r.replaces), *next.Bucket(r.serial))
	w.Site().NoteFolders(next)
	open := maps.Collect(w.Buckets())
	open[r.serial] = b
	// It holds whole epochs, even if a failed checkpoint has left the others with half of one.
	next.Mirrors = append(slices.Clip(next.Mirrors), manifest.Mirror{
		Epoch:   next.Epoch - 1,
		Tallies: map[int]record.Tally{r.serial: r.Tally()},
		Cursors: buckets.Cursors(next, open),
		Layout:  new(next.Layout),
		Move:    next.Clone().Move,
	})
	replaced, err := swap.commit(ctx)
	if err != nil {
		return err
	}
	old := replaced[r.replaces]
	intact := old.Present() && old.CheckFiles(ctx) == nil
	if old.Close() == nil && intact {
		_ = w.Remove(ctx, w.Manifest(), *w.Manifest().Bucket(r.replaces)) // Release tries again, and reports a failure
	}
	return nil
}

// leavePlace keeps later buckets off the place of a replaced one, once no other is there.
func leavePlace(m *manifest.Manifest, old, successor manifest.Bucket) {
	inUse := m.InUse()
	if slices.ContainsFunc(inUse, func(serial int) bool {
		return serial == successor.Serial && successor.Place == old.Place || m.Bucket(serial).Place == old.Place && m.Bucket(serial).Commit != 0
	}) {
		return
	}
	m.SubstitutePlace(old.Place, successor.Place)
	for _, serial := range inUse {
		if entry := m.Bucket(serial); entry.Place == old.Place {
			entry.Place, entry.Engine = successor.Place, successor.Engine
		}
	}
}
