package buckets

// A disk can die at either end of a move. If no key lives only in the buckets that it
// takes along, each is Waived, and the store works. The move can then go only
// towards the end that is whole: on if a source is lost, and back if a destination is.
//
// A bucket held no key of its own if the manifest last saw it empty. What it received
// after that is still in the journal, or in the source that it was copied from, since
// both wait for a save of the manifest before they let go.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// isLoss reports whether an error means that a bucket's disk or server is gone.
func isLoss(err error) bool {
	return slices.ContainsFunc([]error{backend.ErrCorrupt, backend.ErrUnavailable, syscall.EIO, syscall.ENODEV, syscall.ENXIO, syscall.ESTALE, syscall.ENOTCONN},
		func(loss error) bool { return errors.Is(disk.Unflatten(err), loss) })
}

var errGivenUp = errors.New("it was lost during the move")

// leaving reports whether the move under way ends without a bucket.
func leaving(m *manifest.Manifest, serial int) bool { return !needs(m, &m.Move.To, serial) }

// needs reports whether a layout sends any label to a bucket.
func needs(m *manifest.Manifest, l *manifest.Layout, serial int) bool {
	slot, shape := slices.Index(l.Buckets, serial), &m.Shape
	return slot >= 0 && (l.Rule != layout.Window || (slot-shape.First+shape.Buckets)%shape.Buckets < shape.Window)
}

// dispensable reports whether a bucket holds no key of its own, and the move can end without it.
func (a *Absences) dispensable(serial int) bool {
	m := a.w.manifest
	if _, err := a.w.after(serial, waived); err != nil || m.Move == nil {
		return false
	}
	entry, added := m.Bucket(serial), !needs(m, &m.Layout, serial)
	if entry.Empty || entry.Waived {
		return added || leaving(m, serial)
	}
	// Until a source lets go of a key, a new bucket has only copies, or records appended since.
	return added && m.Move.Undone == nil && (!m.Shape.Records || m.Next <= m.Move.End) &&
		!slices.ContainsFunc(m.Move.Sources, func(source int) bool {
			b := a.w.buckets[source]
			return b == nil || b.Waived() != nil || b.LastCommitFailed() || b.Meta().Move == m.Move.Number
		})
}

// waive gives stand-ins to lost buckets, which come with their causes. Unless the store can do
// without all of them, it changes nothing and returns a cause.
func (a *Absences) waive(lost map[int]error) error {
	m, serials := a.w.manifest, slices.Sorted(maps.Keys(lost))
	for _, serial := range serials {
		if !a.dispensable(serial) {
			return lost[serial]
		}
	}
	for _, serial := range serials {
		// With a loss at both ends, the move could go neither way.
		if slices.ContainsFunc(m.InUse(), func(other int) bool {
			return (lost[other] != nil || a.w.buckets[other] != nil && a.w.State(other) == Waived) && leaving(m, other) != leaving(m, serial)
		}) {
			return lost[serial]
		}
	}
	next := m.Clone()
	for _, serial := range serials {
		entry := next.Bucket(serial)
		meta := lastKnown(m, entry)
		remedy := "abort the move, or bring it back and reopen the store"
		if leaving(m, serial) {
			meta.Move, meta.Cursor, remedy = m.Move.Number, layout.Done, "resume the move"
		}
		location, err := placement.Locate(a.w.Places, m.Shape.ID, *entry)
		if err != nil {
			return err
		}
		cause := cmp.Or(errors.Unwrap(lost[serial]), lost[serial]) // without the bucket's name
		b, err := bucket.ForWaived(meta, entry.ID, location, fmt.Errorf("%w; no key was only there, so %s", cause, remedy))
		if err != nil {
			return err
		}
		if err := a.w.Advance(next, serial, waived); err != nil {
			return err
		}
		if old := a.w.buckets[serial]; old != nil {
			defer func() { _ = old.Close() }() // once readers are routed away; it holds nothing
		}
		b.Place = entry.Place
		a.w.buckets[serial] = b
		a.w.Logger.Warn("ringshard: a bucket of the unfinished move is lost", "error", b.Waived())
	}
	if len(serials) > 0 {
		a.w.manifest, a.w.unsaved = next, !a.w.ReadOnly
		a.w.Publish(a.w.Cursors())
	}
	return nil
}

// takesBack reports whether a waived bucket that opens can serve again. The
// store has gone on without a source's cursor, and without a destination's copies.
func (a *Absences) takesBack(b *bucket.Bucket, serial int) bool {
	_, err := a.w.after(serial, foundEmpty)
	return err == nil && (a.w.manifest.Move == nil || !leaving(a.w.manifest, serial) && b.Meta().Tally.Keys == 0)
}

// GiveUpLost waives the buckets whose files have gone from under an unfinished move,
// if the store can do without them.
func (a *Absences) GiveUpLost(ctx context.Context) {
	if a.w.manifest.Move == nil || len(a.w.Roster.successors) > 0 {
		return
	}
	lost := map[int]error{}
	for serial, b := range a.w.buckets {
		if err := cmp.Or(b.Missing(), b.CheckFiles(ctx)); b.Waived() == nil && a.w.manifest.Uses(serial) && isLoss(err) {
			lost[serial] = err
		}
	}
	_ = a.waive(lost) // the move reports a bucket that it cannot do without
}

// CheckTarget refuses a move that would end in a waived bucket.
func (a *Absences) CheckTarget(next *manifest.Manifest) error {
	for _, serial := range next.Target().Buckets {
		if a.w.buckets[serial] != nil && a.w.State(serial) == Waived && needs(next, next.Target(), serial) {
			return a.w.buckets[serial].Waived()
		}
	}
	return a.CheckMovable()
}
