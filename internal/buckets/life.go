package buckets

// This file is a bucket's whole life: its states, and the only ways from one to another.
//
// What happens to a bucket whose disk goes, and returns:
//
//   - As a rule the store does not go on without it. Calls that need it fail, checkpoints fail
//     and leave their writes in the journal, and Open refuses. The bucket stays Serving, and
//     once the disk is back, the store opens with nothing lost.
//   - A store that was opened as partial goes on, and the bucket is Away. Its keys are
//     unavailable, new writes to them are refused, and moves wait. The store looks for the disk
//     every few seconds and at each opening, and takes the bucket back as it is.
//   - But the journal may hold older writes for it. A checkpoint drops those once the archive has
//     them, and first makes the bucket Barred. Then it stays refused even if its disk returns,
//     and its keys are unavailable until a rebuild has made a new bucket from the archive.
//   - In any store, if a move is under way and no key lives only in that bucket, it is Waived.
//     The store works without it, and the move can go only towards the end that does not need it.
//     If it was a destination and is found empty at a later opening, it serves again.
//
// To users, a bucket that is Away or Barred is "missing".

import (
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// A State is where a bucket is in its life. It is not stored, but follows from the manifest.
type State string

// The states of a bucket that a layout uses. In the last three it has a stand-in.
const (
	Planned State = "planned" // it lies outside the window, and has not been created
	Serving State = "serving" // it holds its keys
	Away    State = "away"    // it cannot be reached, but has missed no write; the manifest does not record this
	Barred  State = "barred"  // it lacks writes, and must never serve again
	Waived  State = "waived"  // it held no key of its own, and the move goes on without it
)

// The states of a bucket that no layout uses. Unless it is being filled, it is soon removed and unlisted.
const (
	Unused     State = "unused"     // a move is yet to begin with it, or has emptied it; it is removed only if empty
	Scrap      State = "scrap"      // a load is filling it, or has replaced it
	Rebuilding State = "rebuilding" // a rebuild is filling it; it is kept for as long as that can go on
	Discarded  State = "discarded"  // a rebuild has replaced it, or given it up
)

// An Event is what takes a bucket from one state to another.
type Event string

// The events.
const (
	created      Event = "be created"
	unreachable  Event = "be done without"
	returned     Event = "come back"
	MissedWrite  Event = "miss a write"
	waived       Event = "be waived"
	foundEmpty   Event = "come back empty"
	moveEnded    Event = "outlast its move"
	rerouted     Event = "join or leave the layouts"
	Installed    Event = "be installed"
	LoadedOver   Event = "be replaced by a load"
	Rebuilt      Event = "be replaced by a rebuild"
	Abandoned    Event = "be abandoned"
	NeverCreated Event = "be given up before it exists"
)

type transition struct {
	from  State
	event Event
	to    State
}

// life has every transition. Any other is refused. A bucket is first listed as
// Planned by a new store, Unused by a move, Scrap by a load, or Rebuilding by a rebuild.
var life = []transition{
	// Creation, and moves.
	{Planned, created, Serving},
	{Unused, created, Unused},
	{Unused, rerouted, Serving},
	{Unused, rerouted, Planned},
	{Serving, rerouted, Unused},
	{Planned, rerouted, Unused},

	// A disk goes from under a partial store.
	{Serving, unreachable, Away},
	{Away, returned, Serving},
	{Away, MissedWrite, Barred}, // or would be a step behind the copies in a bucket that has been rebuilt
	{Barred, MissedWrite, Barred},
	{Barred, unreachable, Barred}, // at each opening, wherever its disk is

	// A disk goes from under a move that can do without it.
	{Serving, waived, Waived},
	{Away, waived, Waived},
	{Waived, waived, Waived}, // at each opening
	{Waived, foundEmpty, Serving},
	{Waived, moveEnded, Planned}, // an abort has put it outside the window again
	{Waived, rerouted, Unused},

	// A load swaps new buckets in.
	{Scrap, Installed, Serving},
	{Serving, LoadedOver, Scrap},
	{Away, LoadedOver, Scrap},

	// A rebuild swaps a new bucket in.
	{Rebuilding, Installed, Serving},
	{Rebuilding, Abandoned, Discarded},
	{Rebuilding, NeverCreated, Unused},
	{Serving, Rebuilt, Discarded},
	{Away, Rebuilt, Discarded},
	{Barred, Rebuilt, Discarded},
	{Waived, Rebuilt, Discarded},
}

// stateOf derives the state of one of m's buckets. Unless it is closed, open is the bucket or its stand-in.
func stateOf(m *manifest.Manifest, entry *manifest.Bucket, open *bucket.Bucket) State {
	if !m.Uses(entry.Serial) {
		switch {
		case entry.Barred:
			return Discarded
		case entry.Rebuild != nil:
			return Rebuilding
		case entry.Scrap:
			return Scrap
		}
		return Unused
	}
	switch {
	case entry.Barred:
		return Barred
	case open != nil && open.Missing() != nil:
		return Away
	case open != nil && open.Present():
		return Serving
	case entry.Waived:
		return Waived
	case entry.Commit == 0:
		return Planned
	}
	return Serving
}

// State returns the state of a bucket that the manifest lists.
func (w *Writer) State(serial int) State {
	return stateOf(w.manifest, w.manifest.Bucket(serial), w.buckets[serial])
}

// after returns the state to which an event leads a bucket, or an error if it cannot happen.
func (w *Writer) after(serial int, event Event) (State, error) {
	from := w.State(serial)
	for _, t := range life {
		if t.from == from && t.event == event {
			return t.to, nil
		}
	}
	return from, fmt.Errorf("bucket %d is %s, and cannot %s", w.manifest.Bucket(serial).ID, from, event)
}

// Advance records in next, a clone of the manifest, that an event has befallen a bucket.
func (w *Writer) Advance(next *manifest.Manifest, serial int, event Event) error {
	to, err := w.after(serial, event)
	if err != nil {
		return err
	}
	entry := next.Bucket(serial)
	entry.Barred = to == Barred || to == Discarded
	entry.Waived = to == Waived
	entry.Scrap = to == Scrap
	entry.Rebuild = nil
	if to == Planned {
		entry.Commit, entry.Empty = 0, false
	}
	return nil
}

// Befall is Advance for the manifest in force, and leaves it to the next save to store that.
func (w *Writer) Befall(serial int, event Event) error {
	w.manifest = w.manifest.Clone()
	return w.Advance(w.manifest, serial, event)
}

// followLayouts takes a bucket through what the layouts of the next manifest mean for it.
// So no save can drop a bucket that is Away, or route keys to one that is Discarded.
func (w *Writer) followLayouts(next *manifest.Manifest, entry *manifest.Bucket) error {
	serial := entry.Serial
	if w.manifest.Bucket(serial) == nil {
		return nil
	}
	from, to := w.State(serial), stateOf(next, entry, w.buckets[serial])
	if to == Waived && next.Move == nil {
		return w.Advance(next, serial, moveEnded)
	}
	leads := func(t transition) bool { return t.from == from && t.to == to }
	if w.manifest.Uses(serial) != next.Uses(serial) && !slices.ContainsFunc(life, leads) {
		return fmt.Errorf("bucket %d is %s, and cannot %s", entry.ID, from, rerouted)
	}
	return nil
}
