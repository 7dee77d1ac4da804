package integrity

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
)

// remains are the buckets of a damaged store that can be opened.
type remains struct {
	config   buckets.Config
	manifest *manifest.Manifest // of a store that has lost its own, only the shape's ID and kind
	guessed  bool
	sharers  int // how many buckets may share the engines' memory

	buckets  map[int]*bucket.Bucket // by serial number
	tried    map[string]bool        // locations
	problems map[int]Finding        // of the buckets that are not open, or not as they should be
}

// needed reports whether the manifest says that a bucket holds part of the store.
func (r *remains) needed(serial int) bool {
	entry := r.manifest.Bucket(serial)
	return entry != nil && entry.Commit != 0 && !entry.Waived && slices.Contains(r.manifest.InUse(), serial)
}

// openAll opens the buckets that the manifest lists, any that it is too old to list, and
// other copies of those that are damaged or gone.
func (r *remains) openAll(ctx context.Context, sightings []sighting) error {
	m := r.manifest
	r.sharers = max(len(m.Buckets), len(sightings), 1)
	for _, entry := range m.Buckets {
		if r.needed(entry.Serial) {
			if err := r.open(ctx, entry); err != nil {
				return err
			}
		}
	}
	for _, s := range sightings {
		entry := s.entry
		_, troubled := r.problems[entry.Serial]
		listed := m.Bucket(entry.Serial)
		if listed != nil {
			entry.ID = listed.ID
		}
		// What the store has gone on without can only bring back keys that were deleted since.
		retired := (listed == nil && entry.Serial < m.Serials) || (listed != nil && (listed.Waived || listed.Rebuild != nil || listed.Barred && !r.needed(entry.Serial)))
		if !s.of(m.Shape.ID) || retired || (r.buckets[entry.Serial] != nil && !troubled) {
			continue
		}
		if _, err := backend.Lookup(entry.Engine); err != nil && troubled {
			continue
		}
		if err := r.open(ctx, entry); err != nil {
			return err
		}
	}
	return nil
}

// open fails only for reasons other than damage, such as an engine that is not linked.
func (r *remains) open(ctx context.Context, entry manifest.Bucket) error {
	driver, location, err := r.config.Driver(r.manifest, entry)
	if err != nil || r.tried[location] {
		return err
	}
	r.tried[location] = true
	lost := func(why any) {
		if _, known := r.problems[entry.Serial]; !known && r.buckets[entry.Serial] == nil {
			r.problems[entry.Serial] = Finding{Unreadable, entry.ID, location, nil, fmt.Sprint("all of it is lost: ", why)}
		}
	}
	config := r.config.BackendConfig(&manifest.Manifest{Buckets: make([]manifest.Bucket, r.sharers)}, true)
	config.Salvage = true
	opened, err := driver.Open(ctx, r.config.Places.Unlock(location), config)
	b := bucket.New(opened, entry.ID, location)
	if isDamage(err) {
		lost(err)
		return nil
	} else if err != nil {
		return b.Wrap(err)
	}
	serial, shape := entry.Serial, &r.manifest.Shape
	problem := b.Refresh(ctx)
	switch meta := b.Meta(); {
	case problem != nil && !isDamage(problem):
		return errors.Join(problem, b.Close())
	case problem != nil:
		problem = fmt.Errorf("what it should hold is unknown: %w", errors.Unwrap(problem))
		if r.guessed {
			r.guessKind(ctx, b)
		}
	case meta.Store != shape.ID && (!r.guessed || !(sighting{store: meta.Store}).of(shape.ID)):
		lost("another store's bucket is in its place")
		return b.Close()
	default:
		shape.ID, shape.Records, shape.Ordered = meta.Store, meta.Records, meta.Ordered
		if serial = int(meta.Serial); serial != entry.Serial {
			lost("another of the store's buckets is in its place") // unless they were swapped
		}
		problem = r.checkAge(b, serial)
	}
	if rival := r.buckets[serial]; rival != nil {
		if rival.Meta().Commit >= b.Meta().Commit {
			return b.Close()
		}
		if err := rival.Close(); err != nil {
			return errors.Join(err, b.Close())
		}
	}
	r.buckets[serial] = b
	if delete(r.problems, serial); problem != nil {
		r.problems[serial] = Finding{Unreadable, entry.ID, location, nil, problem.Error()}
	}
	return nil
}

// checkAge reports an older copy of a bucket. One that is newer than the manifest is no fault of its own.
func (r *remains) checkAge(b *bucket.Bucket, serial int) error {
	entry, ageless := r.manifest.Bucket(serial), *r.manifest
	if entry != nil && entry.Barred {
		return errors.New("the store went on without it, so it can have old values and deleted keys")
	}
	if entry == nil {
		return nil
	}
	ageless.Generation = math.MaxUint64
	return errors.Unwrap(buckets.Check(&ageless, b, *entry))
}

// guessKind tells records from keys without a meta record: only records have empty keys.
func (r *remains) guessKind(ctx context.Context, b *bucket.Bucket) {
	_ = b.Scan(ctx, backend.Range{}, func(key, value []byte) bool { // the copying meets any error again
		intact := record.Intact(key, value)
		if intact {
			r.manifest.Shape.Records = len(key) == record.LabelSize
		}
		return !intact
	})
}

// age reports whether the buckets have been written since the manifest, and whether a move has begun since.
func (r *remains) age() (stale, moved bool) {
	for serial, b := range r.buckets {
		meta := b.Meta()
		stale = stale || meta.Generation > r.manifest.Generation
		moved = moved || max(meta.Move, meta.Copies.Move) > r.manifest.Moves || (!r.needed(serial) && meta.Tally.Keys > 0)
	}
	return stale || moved, moved
}

// unaccounted names the serial numbers that the manifest does not explain, and that no bucket was found for.
func (r *remains) unaccounted() string {
	var gaps []string
	met := slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(r.buckets)), maps.Keys(r.problems))))
	next := r.manifest.Serials
	// A move makes the buckets outside the window, unless it replaces them with new ones.
	if !slices.ContainsFunc(met, func(serial int) bool { return serial >= next }) {
		for _, entry := range r.manifest.Buckets {
			if entry.Commit == 0 && !slices.Contains(met, entry.Serial) {
				gaps = append(gaps, fmt.Sprintf("%04d", entry.Serial))
			}
		}
	}
	for _, serial := range met {
		if serial == next+1 {
			gaps = append(gaps, fmt.Sprintf("%04d", next))
		} else if serial > next {
			gaps = append(gaps, fmt.Sprintf("%04d to %04d", next, serial-1))
		}
		next = max(next, serial+1)
	}
	return strings.Join(gaps, ", ")
}
