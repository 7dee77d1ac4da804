package buckets

// A bucket's cursor and tally die with its disk, so each save copies them to the manifest.
//
// A step mirrors its new cursors ahead, in the save that follows its copies. If a source is
// lost after that, the copies are the records, whether or not it got to delete the originals.
// If the step fails, Recover mirrors the true cursors before it removes the copies.
//
// Tallies are mirrored only while the buckets hold whole epochs and no stray copy, since only
// that state can be worked out again from the archive. Otherwise the last mirror stays, with
// the routing that it was taken under.

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A Step is what a step of a move has copied, and is about to delete from its sources.
type Step struct {
	Cursors map[int][]byte       // of all sources, once it is done
	Leaving map[int]record.Tally // by source
}

// SaveStep saves the manifest once a step's copies are durable.
func (w *Writer) SaveStep(ctx context.Context, step Step) error {
	w.step = &step
	defer func() { w.step = nil }()
	return w.Save(ctx, w.manifest)
}

// NoteWholeEpochs is told that the journal is empty, so that no checkpoint was cut off.
func (w *Writer) NoteWholeEpochs() { w.midEpoch = false }

// mirror brings the cursors and tallies in the next manifest up to date.
func (w *Writer) mirror(next *manifest.Manifest) {
	inUse, cursors := next.InUse(), Cursors(next, w.buckets)
	tallies := map[int]record.Tally{}
	whole := (!w.midEpoch || next.Epoch > w.manifest.Epoch) && (!w.stepOpen || w.step != nil)
	for _, serial := range inUse {
		entry, b := next.Bucket(serial), w.buckets[serial]
		if b == nil || b.Missing() != nil {
			continue
		}
		entry.Through, tallies[serial] = next.Epoch-1, b.Meta().Tally
		if b.LastCommitFailed() { // it may have taken effect
			whole = false
			continue
		}
		if entry.Cursor, entry.Ahead = cursors[serial], false; w.step != nil {
			if leaving, source := w.step.Leaving[serial]; source {
				entry.Cursor, entry.Ahead, tallies[serial] = w.step.Cursors[serial], true, tallies[serial].Minus(leaving)
			}
		}
	}
	if w.step != nil {
		cursors = w.step.Cursors
	}

	was := w.manifest
	rerouted := was.Moves != next.Moves || (was.Move == nil) != (next.Move == nil) || !slices.Equal(was.InUse(), inUse)
	var kept []manifest.Mirror
	for _, mirror := range next.Mirrors {
		mirror.Tallies = maps.Clone(mirror.Tallies)
		maps.DeleteFunc(mirror.Tallies, func(serial int, _ record.Tally) bool {
			_, renewed := tallies[serial]
			return (whole && renewed) || !slices.Contains(inUse, serial)
		})
		if rerouted && mirror.Layout == nil {
			mirror.Layout, mirror.Move = new(was.Layout), was.Move
		}
		kept = append(kept, mirror)
	}
	if next.Mirrors = kept; whole {
		next.Mirrors = append(kept, manifest.Mirror{Epoch: next.Epoch - 1, Tallies: tallies, Cursors: cursors})
	} else if len(kept) > 0 {
		for serial := range tallies {
			if next.MirrorOf(serial) == nil { // it is newer than the mirror, whose routing gives it no key
				kept[len(kept)-1].Tallies[serial] = record.Tally{}
			}
		}
	}
	next.Mirrors = slices.DeleteFunc(next.Mirrors, func(mirror manifest.Mirror) bool { return len(mirror.Tallies) == 0 })
}

// mirrorCursors saves the manifest, unless it has the cursors that the sources have committed.
func (w *Writer) mirrorCursors(ctx context.Context) error {
	cursors := w.Cursors()
	for _, serial := range w.manifest.Move.Sources {
		if !bytes.Equal(w.manifest.Bucket(serial).Cursor, cursors[serial]) {
			return w.Save(ctx, w.manifest)
		}
	}
	return nil
}
