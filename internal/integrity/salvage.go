package integrity

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// SalvageConfig says where a damaged store is.
type SalvageConfig struct {
	buckets.Config
	// Refuse explains why a store in a state other than Ready cannot be salvaged.
	Refuse func(*manifest.Manifest) error
	// Found receives each loss, and each doubt.
	Found func(Finding)
}

// A Salvager holds what can be opened of a damaged store. It only reads.
//
// It does not trust the manifest to be the latest. It looks for buckets itself
// (discover.go), opens the newest copy of each (remains.go), reads each around its
// holes (holes.go), and then replays the journal. A tally shows what a bucket has lost.
// Only a current manifest shows that a bucket is missing, so without one it goes by the
// buckets' numbers and by the labels that it has met (census.go).
type Salvager struct {
	remains
	found    func(Finding)
	directed bool // the user has said where to look
	// The manifest is stale if it is lost or older than a bucket, and its layout has moved
	// if it is lost or a move has begun since.
	stale, moved bool
	routing      *layout.Routing // nil if it is unknown
}

// OpenSalvager opens a store's buckets, and passes on what is wrong with them.
func OpenSalvager(ctx context.Context, c SalvageConfig) (*Salvager, error) {
	s := &Salvager{found: c.Found, directed: len(c.Search) > 0, remains: remains{
		config: c.Config, buckets: map[int]*bucket.Bucket{}, tried: map[string]bool{}, problems: map[int]Finding{},
	}}
	places, err := c.Places.Stored(c.Search)
	if err != nil {
		return nil, err
	}
	data, lost := c.Home.ReadManifest(ctx)
	if lost == nil {
		s.manifest, lost = manifest.Decode(data)
	}
	var scraps scraps
	switch {
	case isDamage(lost):
		scraps = scrapsOf(data)
		places = append(places, scraps.folders...)
	case lost != nil:
		return nil, lost
	case s.manifest.State != manifest.Ready:
		return nil, c.Refuse(s.manifest)
	default:
		if err := c.Site().FollowServers(ctx, s.manifest); err != nil {
			return nil, err
		}
		s.manifest = c.FindMoved(ctx, s.manifest)
		places = append(places, placesOf(s.manifest)...)
	}
	sightings, unsearched := discover(ctx, c.Places, places)
	if lost == nil && s.isForeign(ctx, sightings) {
		lost = fmt.Errorf("%w: the manifest is another store's", backend.ErrCorrupt)
	}
	if lost != nil {
		if err := s.guessManifest(ctx, sightings, scraps); err != nil {
			return nil, errors.Join(err, unsearched)
		}
		s.report("%v; without it, buckets in other places are missing unless those are given as locations", lost)
	}
	if err := s.openAll(ctx, sightings); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.assess(unsearched)
	return s, nil
}

func (s *Salvager) report(format string, args ...any) {
	s.found(homeFinding(s.config, format, args...))
}

// isForeign reports whether the home has another store's buckets, and nothing of the manifest's store.
func (s *Salvager) isForeign(ctx context.Context, sightings []sighting) bool {
	id := s.manifest.Shape.ID
	if slices.ContainsFunc(sightings, func(b sighting) bool { return b.of(id) }) || !slices.ContainsFunc(sightings, func(b sighting) bool { return b.entry.Place == "" }) {
		return false
	}
	log, err := s.config.Home.OpenJournal(ctx, journal.Replay{Store: id, ReadOnly: true, Frame: func(uint64, []byte) error { return nil }})
	if err == nil {
		err = log.Close(false)
	}
	return isDamage(err)
}

// guessManifest makes up one that lists no bucket, so that all that are found count.
func (s *Salvager) guessManifest(ctx context.Context, sightings []sighting, scraps scraps) (err error) {
	m := &manifest.Manifest{Shape: manifest.Shape{ID: scraps.store, Separator: scraps.separator}}
	if !slices.ContainsFunc(sightings, func(b sighting) bool { return b.of(scraps.store) }) {
		m.Shape.ID, err = storeOf(ctx, s.config, sightings)
	}
	if i := slices.IndexFunc(sightings, func(b sighting) bool { return b.of(m.Shape.ID) }); i >= 0 {
		m.Layout.Engine = sightings[i].entry.Engine
	}
	s.manifest, s.guessed = m, true
	return err
}

// assess works out how far the manifest holds, and reports on it and on the buckets.
func (s *Salvager) assess(unsearched error) {
	m := s.manifest
	if s.stale, s.moved = s.age(); s.guessed {
		s.stale, s.moved = true, true
	} else if s.stale {
		s.report("%v: the manifest is an older copy; if the journal is one too, keys may be missing or have older values", backend.ErrCorrupt)
	}
	if s.moved && !s.guessed {
		s.report("a move has begun since the manifest was written: any buckets that it put in other places are missing, unless those are given as locations")
	}
	if s.stale && unsearched != nil {
		s.report("buckets may be missing, since a place could not be searched: %v", unsearched)
	}
	for _, serial := range slices.Sorted(maps.Keys(s.problems)) {
		f := s.problems[serial]
		if s.stale && !s.guessed && s.buckets[serial] == nil {
			f.Detail += "; unless a later move has emptied it"
		}
		s.found(f)
	}
	unknown := func(source int) bool { _, troubled := s.problems[source]; return troubled }
	if !s.moved && (m.Move == nil || !slices.ContainsFunc(m.Move.Sources, unknown)) {
		s.routing = m.Routing(buckets.Cursors(m, s.buckets))
	}
}

// Manifest describes the store as far as that is known. It serves only to shape the new one.
func (s *Salvager) Manifest() *manifest.Manifest {
	if !s.moved {
		return s.manifest
	}
	m := s.manifest.Clone()
	m.Move, m.Inherited = nil, &manifest.History{Lost: true}
	m.Layout.Buckets = make([]int, min(max(len(s.buckets), 1), manifest.MaxBuckets))
	return m
}

// Close closes the buckets.
func (s *Salvager) Close() error { return buckets.CloseAll(s.buckets) }

// Each visits every intact record, and then the journal's ops. It returns the next record
// ID. Of two copies of a record it takes the one in the right bucket or, if it cannot tell
// which that is, visits last the one whose bucket was written last.
func (s *Salvager) Each(ctx context.Context, visit func(backend.Op) error) (shard.Label, error) {
	serials := slices.Sorted(maps.Keys(s.buckets))
	slices.SortStableFunc(serials, func(a, b int) int { return cmp.Compare(s.buckets[a].Meta().Generation, s.buckets[b].Meta().Generation) })
	met := newCensus(&s.manifest.Shape)
	for _, serial := range serials {
		b := &bucketSalvage{Salvager: s, serial: serial, bucket: s.buckets[serial], damaged: map[uint64]bool{}, visit: func(op backend.Op) error {
			met.add(op.Key)
			return visit(op)
		}}
		if err := b.all(ctx); err != nil {
			return 0, err
		}
	}
	if err := s.checkComplete(met); err != nil {
		return 0, err
	}
	next := max(s.manifest.Next, met.next)
	whole, err := s.replay(ctx, func(op backend.Op) error {
		if !record.IsRangeDelete(op) {
			next = max(next, record.Label(op.Key)+1)
		}
		return visit(op)
	})
	if err != nil || !s.manifest.Shape.Records {
		return s.manifest.Next, err
	}
	if s.stale || !whole {
		s.report("the next record ID is unknown: IDs from %d on may have been given out before, and will be again", next)
	}
	return next, nil
}

// checkComplete looks for signs of buckets that a later move has made, and that were not
// found. A store that still has a manifest is refused then, until the user says where to look.
func (s *Salvager) checkComplete(met *census) error {
	if !s.moved {
		return nil
	}
	var signs []string
	if serials := s.unaccounted(); serials != "" {
		signs = append(signs, "none has the number "+serials+", which a move or a window may also explain")
	}
	if !s.guessed && len(s.problems) == 0 && !slices.ContainsFunc(slices.Collect(maps.Keys(s.buckets)), func(serial int) bool { return !s.needed(serial) }) {
		signs = append(signs, "keys have moved since the manifest, and no new bucket was found")
	}
	refuse := len(signs) > 0
	if shortfall := met.shortfall(); shortfall != "" {
		if s.guessed && !s.manifest.Shape.Records {
			shortfall += ", which a separator may also explain"
		}
		signs, refuse = append(signs, shortfall), refuse || !s.manifest.Shape.Records
	}
	switch doubt := "buckets and their keys may be missing: " + strings.Join(signs, "; "); {
	case refuse && !s.guessed && !s.directed:
		return fmt.Errorf("%w: the manifest is an older copy, and %s; give the folders or servers that later moves used as locations or, to do without, the new store's own", backend.ErrCorrupt, doubt)
	case len(signs) > 0:
		s.report("%s", doubt)
	}
	return nil
}

// replay visits the journal's ops, and reports whether that was all of them.
func (s *Salvager) replay(ctx context.Context, visit func(backend.Op) error) (whole bool, failure error) {
	whole = true
	lost := func(err error) {
		whole = false
		s.report("%v", err)
	}
	log, err := s.config.Home.OpenJournal(ctx, journal.Replay{
		Store: s.manifest.Shape.ID, Epoch: s.manifest.Epoch, Frozen: !s.stale && s.manifest.Frozen == s.manifest.Epoch, ReadOnly: true, Damage: lost,
		Frame: func(_ uint64, payload []byte) error {
			ops, err := record.ParseOps(payload)
			for i := 0; i < len(ops) && failure == nil; i++ {
				failure = visit(ops[i])
			}
			return err
		},
	})
	if err == nil {
		err = log.Close(false)
	} else if isDamage(err) {
		lost(fmt.Errorf("the journal cannot be read, so the latest writes may be lost: %w", err))
		err = nil
	}
	return whole, errors.Join(failure, err)
}
