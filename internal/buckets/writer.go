package buckets

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"path/filepath"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// A Writer is the state that the write lock guards.
type Writer struct {
	Config
	*router
	manifest *manifest.Manifest     // never changed once published
	buckets  map[int]*bucket.Bucket // the open ones, by serial number
	term     uint64                 // what buckets on servers are fenced with, once there are any
	unsaved  bool                   // a save failed, so the stored manifest may differ
	amended  bool                   // a move has run since Open
	stepOpen bool                   // a step failed or crashed, so there may be stray copies
}

func newWriter(config Config, m *manifest.Manifest) *Writer {
	return &Writer{Config: config, router: &router{}, manifest: m, buckets: map[int]*bucket.Bucket{}}
}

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
	v := &View{Manifest: w.manifest, Routing: w.manifest.Routing(cursors), Buckets: maps.Clone(w.buckets), Limits: backend.Limits{Key: 1 << 30, Value: 1 << 30}}
	for _, b := range w.buckets {
		v.Limits.Key, v.Limits.Value = min(v.Limits.Key, b.Limits().Key), min(v.Limits.Value, b.Limits().Value)
	}
	w.replace(v)
}

// Save makes next the manifest, noting each bucket's last durable commit.
func (w *Writer) Save(ctx context.Context, next *manifest.Manifest) error {
	next = next.Clone()
	next.Generation = w.manifest.Generation + 1
	next.Home = ""
	for i := range next.Buckets {
		entry := &next.Buckets[i]
		if outside := locator.IsURL(entry.Place) || filepath.IsAbs(entry.Place); outside && !locator.IsURL(w.Places.Home()) {
			next.Home = w.Places.Home()
		}
		if b := w.buckets[entry.Serial]; b != nil {
			entry.Commit = max(entry.Commit, b.Durable())
		}
	}
	data, err := next.Encode()
	if err == nil {
		err = w.Home.WriteManifest(ctx, data)
	}
	if w.unsaved = err != nil; err != nil {
		return fmt.Errorf("write the manifest: %w", err)
	}
	w.manifest = next
	return nil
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
	for _, b := range open {
		err = errors.Join(err, b.Close())
	}
	return err
}
