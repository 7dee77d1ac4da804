package buckets

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
)

// A Writer is what the write lock guards: the manifest, the open buckets, and the view of them.
type Writer struct {
	Config
	*router
	Roster   *Roster
	Absences *Absences

	waiting atomic.Int32 // for the write lock, which does not guard this
	// outdated is the manifest's Outdated, for those who do not hold the lock.
	outdated atomic.Bool

	manifest *manifest.Manifest     // never changed once published
	buckets  map[int]*bucket.Bucket // the open ones, by serial number
	unsaved  bool                   // a save failed, so the stored manifest may differ
	amended  bool                   // a move has run since Open
	stepOpen bool                   // a step failed or crashed, so there may be stray copies
	midEpoch bool                   // a checkpoint may have written part of an epoch
	step     *Step                  // the one that the save under way mirrors
	forecast forecast
	// earlierCopies is what the manifest said of each bucket's copies at Open, until Recover.
	earlierCopies map[int]*backend.Range
}

func newWriter(config Config, m *manifest.Manifest) *Writer {
	w := &Writer{Config: config, router: &router{}, manifest: m, buckets: map[int]*bucket.Bucket{}}
	w.outdated.Store(m.Outdated)
	w.Roster = &Roster{w: w, markers: config.Site().Markers(), successors: map[int]*bucket.Bucket{}}
	w.Absences = &Absences{w: w, trouble: make(chan struct{}, 1)}
	return w
}

// Wanted reports whether someone is waiting for the write lock.
func (w *Writer) Wanted() bool { return w.waiting.Load() > 0 }

// Manifest returns the manifest in force, which the caller must not change.
func (w *Writer) Manifest() *manifest.Manifest { return w.manifest }

// Bucket returns the bucket with a serial number, or nil if it is not open.
func (w *Writer) Bucket(serial int) *bucket.Bucket { return w.buckets[serial] }

// Buckets returns the open buckets and their serial numbers.
func (w *Writer) Buckets() iter.Seq2[int, *bucket.Bucket] { return maps.All(w.buckets) }

// AmendMove changes the counts of the move, which are stored with the next Save.
func (w *Writer) AmendMove(change func(*manifest.Move)) {
	w.manifest, w.amended = w.manifest.Clone(), true
	change(w.manifest.Move)
}

// Routing returns the routing by the cursors that the sources have committed.
// After a failed step, the view's can be ahead of it.
func (w *Writer) Routing() *layout.Routing { return w.manifest.Routing(w.Cursors()) }

// Publish routes readers by the manifest and these cursors.
func (w *Writer) Publish(cursors map[int][]byte) {
	v := &View{Manifest: w.manifest, Routing: w.manifest.Routing(cursors), Buckets: maps.Clone(w.buckets)}
	v.Limits = backend.Limits{Key: 1 << 30, Value: 1 << 30}
	for _, open := range []map[int]*bucket.Bucket{w.buckets, w.Roster.successors} {
		for _, b := range open {
			v.Limits.Key, v.Limits.Value = min(v.Limits.Key, b.Limits().Key), min(v.Limits.Value, b.Limits().Value)
		}
	}
	v.Serials = slices.Sorted(maps.Keys(v.Buckets))
	v.Lanes = len(v.ByLane(v.Serials, true))
	v.atOnce = atOnce(v.Lanes, len(v.Serials))
	w.Absences.watch(v)
	w.replace(v)
}

// Save makes next the manifest, noting each bucket's last durable commit.
func (w *Writer) Save(ctx context.Context, next *manifest.Manifest) error {
	next = next.Clone()
	next.Generation = w.manifest.Generation + 1
	next.Home = w.Site().HomeFolder()
	for i := range next.Buckets {
		entry := &next.Buckets[i]
		if err := w.followLayouts(next, entry); err != nil {
			return err
		}
		if b := w.buckets[entry.Serial]; b != nil && b.Present() {
			w.note(entry, b, next.Move)
		}
	}
	w.mirror(next)
	data, err := next.Encode()
	if err == nil {
		err = w.Home.WriteManifest(ctx, data)
	}
	if w.unsaved = err != nil; err != nil {
		return fmt.Errorf("write the manifest: %w", err)
	}
	w.midEpoch = w.midEpoch && next.Epoch == w.manifest.Epoch
	w.manifest, next.Outdated = next, false
	w.outdated.Store(false)
	maps.DeleteFunc(w.buckets, func(serial int, b *bucket.Bucket) bool { return b.Waived() != nil && !next.Bucket(serial).Waived })
	return nil
}

// Swap saves next, in which new buckets have taken the places of old ones, and routes readers to them.
// They come by the serial numbers of the old ones, which the caller closes. After an error, those still serve.
func (w *Writer) Swap(ctx context.Context, next *manifest.Manifest, incoming map[int]*bucket.Bucket) error {
	before := maps.Clone(w.buckets)
	for old, b := range incoming {
		delete(w.buckets, old)
		w.buckets[int(b.Meta().Serial)] = b
	}
	if err := w.Save(ctx, next); err != nil {
		w.buckets = before
		return err
	}
	maps.DeleteFunc(w.Roster.successors, func(serial int, _ *bucket.Bucket) bool { return w.buckets[serial] != nil })
	w.Publish(w.Cursors())
	return nil
}

// note brings a bucket's entry up to date.
func (w *Writer) note(entry *manifest.Bucket, b *bucket.Bucket, move *manifest.Move) {
	meta := b.Meta()
	entry.Commit = max(entry.Commit, b.Durable())
	entry.Empty, entry.Waived, entry.Copied = move != nil && meta.Tally.Keys == 0, false, nil
	if move != nil && w.stepOpen && meta.Copies.Move == move.Number {
		entry.Copied = new(w.copied(entry.Serial))
	}
}

// noteFrozen comes before a checkpoint's first commit. Each bucket that it changes is
// then newer than any manifest that does not demand the whole epoch of the journal.
func (w *Writer) noteFrozen(ctx context.Context) error {
	w.midEpoch = true
	if w.manifest.Frozen == w.manifest.Epoch || w.Site().HomeFolder() == "" { // a server's journal is not copied by the file
		return nil
	}
	next := w.manifest.Clone()
	next.Frozen = next.Epoch
	return w.Save(ctx, next)
}

// checkFiles finds what has been deleted or replaced under the open store.
func (w *Writer) checkFiles(ctx context.Context) (err error) {
	if folder, ok := w.Home.(interface{ CheckFiles(context.Context) error }); ok && !w.ReadOnly {
		err = folder.CheckFiles(ctx)
	}
	if errors.Is(err, home.ErrMoved) { // the buckets have gone with it, and are not damaged
		return err
	}
	return errors.Join(err, w.checkBuckets(ctx))
}

// checkBuckets passes over the waived ones, which the store is known to do without.
func (w *Writer) checkBuckets(ctx context.Context) error {
	return inTurn(w.buckets, func(_ int, b *bucket.Bucket) error {
		if b.Waived() != nil {
			return nil
		}
		return b.CheckFiles(ctx)
	})
}

// Cursors returns the cursors that the sources of the move have committed.
func (w *Writer) Cursors() map[int][]byte { return Cursors(w.manifest, w.buckets) }

// Cursors returns the cursors that the open sources of m's move have committed.
func Cursors(m *manifest.Manifest, open map[int]*bucket.Bucket) map[int][]byte {
	cursors := map[int][]byte{}
	if move := m.Move; move != nil {
		for _, serial := range move.Sources {
			if b := open[serial]; b != nil && b.Meta().Move == move.Number {
				cursors[serial] = b.Meta().Cursor
			}
		}
	}
	return cursors
}

// CloseAll closes every one of some buckets.
func CloseAll(open map[int]*bucket.Bucket) (err error) {
	var mu sync.Mutex
	_ = inTurn(open, func(_ int, b *bucket.Bucket) error { // all failures are joined
		failed := b.Close()
		mu.Lock()
		defer mu.Unlock()
		err = errors.Join(err, failed)
		return nil
	})
	return err
}
