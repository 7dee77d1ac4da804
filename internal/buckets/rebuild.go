package buckets

// A rebuild fills a new bucket, with a serial number of its own, beside the one that it
// replaces. The manifest lists it from the start, with its progress, and one save puts it
// in the old one's place in every layout. So the old one can never be taken for it.

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/placement"
)

// ToRebuild returns the serial numbers of the buckets that a rebuild of some IDs
// means. No IDs means all that are missing. While a move replaces a bucket, two have
// its ID, and if only one of those is gone, the other is left alone.
func (w *Writer) ToRebuild(ctx context.Context, ids []int) (serials []int, err error) {
	var all []int
	gone := map[int]bool{} // by ID
	works := func(b *bucket.Bucket) bool { return b.Present() && b.CheckFiles(ctx) == nil }
	for _, serial := range w.manifest.InUse() {
		id, b := w.manifest.Bucket(serial).ID, w.buckets[serial]
		if all = append(all, id); b == nil || (len(ids) > 0 && !slices.Contains(ids, id)) {
			continue
		}
		// One that takes no commit would keep all others from being written.
		if b.Present() && b.LastCommitFailed() {
			w.giveUp(ctx, serial, w.ping(ctx, b))
		}
		serials, gone[id] = append(serials, serial), gone[id] || !works(w.buckets[serial])
	}
	for _, id := range ids {
		if !slices.Contains(all, id) {
			return nil, fmt.Errorf("there is no bucket %d: use one of %v", id, slices.Compact(slices.Sorted(slices.Values(all))))
		}
	}
	return slices.DeleteFunc(serials, func(serial int) bool {
		b := w.buckets[serial]
		return (len(ids) == 0 || gone[b.ID]) && works(b)
	}), ctx.Err()
}

// routingDigest changes whenever a key changes buckets, but not when a bucket is replaced.
func (w *Writer) routingDigest() uint64 {
	state := struct {
		Moves   uint64
		Cursors []string
	}{Moves: w.manifest.Moves}
	if move, cursors := w.manifest.Move, w.Cursors(); move != nil {
		state.Cursors = []string{}
		for _, serial := range move.Sources {
			state.Cursors = append(state.Cursors, fmt.Sprintf("%x", cursors[serial]))
		}
	}
	data, _ := json.Marshal(state) // it has nothing that can fail
	return xxhash.Sum64(data)
}

// resumable reports whether an entry is an unfinished successor that is still of use.
func (w *Writer) resumable(entry manifest.Bucket) bool {
	r := entry.Rebuild
	return r != nil && (w.successors[entry.Serial] != nil || r.Routing == w.routingDigest() && slices.Contains(w.manifest.InUse(), r.Of))
}

// OpenSuccessor opens a successor for a bucket, and holds off moves until [Writer.Release].
// It goes on with an unfinished one, unless that is elsewhere than asked for. A nil place
// and an empty engine mean those of that one, or else of the old bucket.
func (w *Writer) OpenSuccessor(ctx context.Context, old int, place *string, engine string) (*Successor, error) {
	if w.manifest.MirrorOf(old) == nil {
		return nil, w.buckets[old].Wrap(errors.New("it was lost before the store had an archive of it: restore a backup, or salvage the store"))
	}
	for _, b := range w.buckets { // a failed step may have moved a cursor
		if err := b.Refresh(ctx); err != nil {
			return nil, err
		}
	}
	like := *w.manifest.Bucket(old)
	i := slices.IndexFunc(w.manifest.Buckets, func(entry manifest.Bucket) bool { return w.resumable(entry) && entry.Rebuild.Of == old })
	var earlier manifest.Bucket
	if i >= 0 {
		if earlier = w.manifest.Buckets[i]; earlier.Commit != 0 {
			like = earlier
		}
	}
	if place == nil {
		place = new(placement.RealPlace(w.Places, w.manifest.Shape.ID, like))
	}
	entry, err := Place(w.Places, *place, engine, FolderEngine(like.Engine, w.manifest.Target().Engine))
	if err != nil {
		return nil, err
	}
	if earlier.Commit != 0 && earlier.Place == entry.Place && earlier.Engine == entry.Engine {
		b, err := w.reopen(ctx, earlier)
		if err == nil {
			return w.newSuccessor(earlier.Serial, b), nil
		} else if !errors.Is(err, backend.ErrCorrupt) {
			return nil, err
		}
	}

	next := w.manifest.Clone()
	if i >= 0 {
		if err := w.abandon(next, earlier.Serial); err != nil {
			return nil, err
		}
	}
	entry.Rebuild = &manifest.Rebuild{Of: old, Routing: w.routingDigest()}
	serial := AddBucket(next, like.ID, entry)
	if err := w.Save(ctx, next); err != nil {
		return nil, err
	}
	w.RemoveRetired(ctx) // an abandoned one may take the room that this one needs
	b, err := w.createBucket(ctx, *w.manifest.Bucket(serial))
	if err != nil {
		w.manifest = w.manifest.Clone()
		return nil, errors.Join(err, w.abandon(w.manifest, serial))
	}
	r := w.newSuccessor(serial, b)
	return r, w.NoteProgress(ctx, r)
}

func (w *Writer) beingReplaced(serial int) bool {
	return slices.ContainsFunc(w.manifest.Buckets, func(entry manifest.Bucket) bool { return entry.Rebuild != nil && entry.Rebuild.Of == serial })
}

// abandon leaves an unfinished successor to be removed.
func (w *Writer) abandon(next *manifest.Manifest, serial int) error {
	if next.Bucket(serial).Commit == 0 {
		return w.Advance(next, serial, NeverCreated)
	}
	return w.Advance(next, serial, Abandoned)
}

func (w *Writer) reopen(ctx context.Context, entry manifest.Bucket) (*bucket.Bucket, error) {
	b, err := w.openBucket(ctx, w.manifest, entry, false)
	if err != nil {
		return nil, err
	}
	if err = Check(w.manifest, b, entry); err == nil {
		err = w.fence(ctx, b)
	}
	if err == nil { // a killed process's last commit can be visible without being durable
		err = b.Commit(ctx, w.manifest.Generation, nil, nil)
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

// NoteProgress stores how far some successors have got.
func (w *Writer) NoteProgress(ctx context.Context, successors ...*Successor) error {
	next := w.manifest.Clone()
	for _, r := range successors {
		entry := next.Bucket(r.serial)
		entry.Commit, entry.Rebuild = r.bucket.Durable(), new(r.Progress)
	}
	return w.Save(ctx, next)
}

// Abandon gives up a successor, so that the next rebuild starts anew.
func (w *Writer) Abandon(ctx context.Context, r *Successor) error {
	next := w.manifest.Clone()
	if err := w.abandon(next, r.serial); err != nil {
		return err
	}
	return w.Save(ctx, next)
}

// Release closes the successors that are not installed, and lets moves go on.
func (w *Writer) Release(ctx context.Context) error {
	err := CloseAll(w.successors)
	clear(w.successors)
	w.Publish(w.View().Routing.Cursors)
	w.RemoveRetired(ctx)
	return err
}

// Wanted returns the epoch whose end a successor must reach to be installed. For
// a missing bucket that is the last one that wrote to it.
func (w *Writer) Wanted(r *Successor) uint64 {
	if w.buckets[r.Progress.Of].Missing() != nil {
		return min(w.manifest.Bucket(r.Progress.Of).Through, w.manifest.Epoch-1)
	}
	return w.manifest.Epoch - 1
}

// Install puts a successor in the place of its bucket. No checkpoint may be under way.
func (w *Writer) Install(ctx context.Context, r *Successor) error {
	if err := w.Recover(ctx); err != nil {
		return err
	}
	of, b := r.Progress.Of, r.bucket
	if !r.Progress.Proved || r.Progress.Epoch < w.Wanted(r) || r.Progress.Routing != w.routingDigest() {
		return b.Wrap(errors.New("another bucket was lost or came back during the rebuild: run it again"))
	}
	cursors := w.Cursors()
	if err := b.Commit(ctx, w.manifest.Generation, nil, func(meta *bucket.Meta, _ []bucket.Change) {
		if cursor := cursors[of]; cursor != nil {
			meta.Move, meta.Cursor = w.manifest.Move.Number, cursor
		}
	}); err != nil {
		return err
	}
	if err := b.CheckFiles(ctx); err != nil {
		return err
	}

	next, old := w.manifest.Clone(), w.buckets[of]
	for _, serial := range w.View().Missing {
		// If it came back with an older cursor, no bounds would lead to the copies in the new bucket.
		if next.Bucket(serial).Ahead {
			if err := w.Advance(next, serial, missedWrite); err != nil {
				return err
			}
		}
	}
	if err := errors.Join(w.Advance(next, of, Rebuilt), w.Advance(next, r.serial, Installed)); err != nil {
		return err
	}
	next.Substitute(of, r.serial)
	leavePlace(next, *next.Bucket(of), *next.Bucket(r.serial))
	w.Site().NoteFolders(next)
	delete(w.buckets, of)
	w.buckets[r.serial] = b
	// It holds whole epochs, even if a failed checkpoint has left the others with half of one.
	next.Mirrors = append(slices.Clip(next.Mirrors), manifest.Mirror{
		Epoch: next.Epoch - 1, Tallies: map[int]record.Tally{r.serial: b.Meta().Tally}, Cursors: Cursors(next, w.buckets), Layout: new(next.Layout), Move: next.Clone().Move,
	})
	if err := w.Save(ctx, next); err != nil {
		delete(w.buckets, r.serial)
		w.buckets[of] = old
		return err
	}
	delete(w.successors, r.serial)
	w.Publish(w.Cursors())
	intact := old.Missing() == nil && old.CheckFiles(ctx) == nil
	if old.Close() == nil && intact {
		_ = w.remove(ctx, *w.manifest.Bucket(of)) // Release tries again, and reports a failure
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

// discard removes a closed bucket that has been replaced, or an abandoned successor,
// whatever it holds. What cannot be told to be that bucket stays.
func (w *Writer) discard(ctx context.Context, entry manifest.Bucket) {
	b, err := w.openBucket(ctx, w.manifest, entry, false)
	if err == nil {
		entry.Commit = 0 // an older copy goes too
		if err = errors.Join(Check(w.manifest, b, entry), b.Close()); err == nil {
			err = w.remove(ctx, entry)
		}
	}
	if err != nil && !errors.Is(err, backend.ErrNotExist) {
		w.markers.ForgetIfDead(entry.Place, err)
		w.Logger.Warn("ringshard: could not remove a bucket that is no longer used; it can be deleted", "error", err)
	}
}
