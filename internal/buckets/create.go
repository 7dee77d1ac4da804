package buckets

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/shard"
)

// DefaultEngine holds the buckets in folders unless another is named.
const DefaultEngine = "bolt"

// Design returns the manifest of a new store. It touches nothing.
func Design(places *locator.Resolver, shape manifest.Shape, engine string, locations []string) (*manifest.Manifest, error) {
	_, _ = rand.Read(shape.ID[:]) // it never fails
	stored, err := places.Stored(locations)
	if err != nil {
		return nil, err
	}
	m := &manifest.Manifest{Shape: shape, State: manifest.Creating, Epoch: 1, Next: shape.Base, Counts: []int{shape.Buckets}}
	m.Layout = manifest.Layout{Layout: layout.Layout{Rule: layout.Window}, Engine: FolderEngine(engine, DefaultEngine), Places: stored}
	if shape.Window == shape.Buckets {
		m.Layout.Rule = layout.Modulo
	}
	for id := range shape.Buckets {
		entry, err := Place(places, RoundRobin(stored, id), engine, DefaultEngine)
		if err != nil {
			return nil, err
		}
		m.Layout.Buckets = append(m.Layout.Buckets, AddBucket(m, id, entry))
	}
	return m, nil
}

// RoundRobin returns the ith of places, taken in turn. With none, everything goes to the home.
func RoundRobin(places []string, i int) string {
	if len(places) == 0 {
		return ""
	}
	return places[i%len(places)]
}

func isServer(engine string) bool {
	driver, _ := backend.Lookup(engine) // an unknown engine is reported where it is used
	_, server := driver.(backend.Server)
	return server
}

// FolderEngine returns engine if it can hold a bucket in a folder, else fallback.
func FolderEngine(engine, fallback string) string {
	if engine == "" || isServer(engine) {
		return fallback
	}
	return engine
}

// Place picks the engine for a bucket at a stored place: a URL's own, else the
// one asked for, else the fallback.
func Place(places *locator.Resolver, stored, asked, fallback string) (manifest.Bucket, error) {
	entry, at := manifest.Bucket{Place: stored, Engine: FolderEngine(asked, fallback)}, places.Resolve(stored)
	switch {
	case locator.IsURL(at):
		entry.Engine = locator.Engine(at)
		if asked != "" && asked != entry.Engine && (stored == "" || isServer(asked)) {
			return entry, fmt.Errorf("engine %s cannot keep a bucket at %s: give a location that suits it", asked, at)
		}
	case isServer(asked):
		return entry, fmt.Errorf("engine %s keeps buckets on servers: give a location such as %s://host/…", asked, asked)
	}
	if _, err := backend.Lookup(entry.Engine); err != nil {
		return entry, err
	}
	_, err := placement.Locate(places, manifest.ID{}, entry)
	return entry, err
}

// AddBucket lists a bucket that is yet to be created, and returns its serial number.
func AddBucket(m *manifest.Manifest, id int, entry manifest.Bucket) int {
	entry.Serial, entry.ID, entry.Tag = m.Serials, id, rand.Text()[:13]
	m.Serials++
	m.Buckets = append(m.Buckets, entry)
	if !slices.Contains(m.Engines, entry.Engine) {
		m.Engines = append(slices.Clip(m.Engines), entry.Engine)
	}
	return entry.Serial
}

// Create makes the store that Design described, in an empty home, and leaves it
// in a state. The manifest comes first, so that no bucket is ever without one.
func Create(ctx context.Context, config Config, m *manifest.Manifest, state manifest.State) (*manifest.Manifest, error) {
	w := newWriter(config, m)
	err := w.Save(ctx, m)
	if err == nil {
		var window []int
		for i := range m.Shape.Window {
			window = append(window, (m.Shape.First+i)%m.Shape.Buckets)
		}
		err = w.Roster.Create(ctx, window)
	}
	if err == nil {
		err = w.Home.CreateJournal(ctx, m.Shape.ID, m.Epoch)
	}
	if err == nil {
		next := w.manifest.Clone()
		next.State = state
		err = w.Save(ctx, next)
	}
	if err = errors.Join(err, CloseAll(w.buckets)); err != nil {
		// What this cannot clear, the next Open does.
		_ = Destroy(context.WithoutCancel(ctx), config, w.manifest)
		return nil, err
	}
	return w.manifest, nil
}

// DestroyRemains is Destroy for an unfinished store that an earlier process left. Its
// manifest may be a copy, and the store that it describes finished and in use.
func DestroyRemains(ctx context.Context, config Config, m *manifest.Manifest) error {
	if original := config.Site().Original(m); original != "" {
		return fmt.Errorf("this is an unfinished copy of the store in %s, and shares buckets with it: empty this folder, or give another", original)
	}
	w := newWriter(config, m)
	for _, entry := range m.Buckets {
		b, err := w.openBucket(ctx, w.manifest, entry, true)
		if err != nil {
			continue // no store can be using it, and its name has this one's random ID
		}
		entry.Commit = 0 // an older copy may go too
		if err := errors.Join(Check(m, b, entry), b.Close()); err != nil {
			return err
		}
	}
	return Destroy(ctx, config, m)
}

// Destroy removes a closed store that was never handed to a user.
func Destroy(ctx context.Context, config Config, m *manifest.Manifest) error {
	w := newWriter(config, m.Clone())
	w.manifest.State = manifest.Creating
	// No bucket may be newer than what a crash leaves, however far m has fallen behind.
	w.manifest.Generation = math.MaxInt64
	// A full disk may refuse this. Then only a store that no Open accepts may go.
	if err := w.Save(ctx, w.manifest); err != nil {
		data, failed := w.Home.ReadManifest(ctx)
		if stored, _ := manifest.Decode(data); failed != nil || stored == nil || stored.State == manifest.Ready {
			return err
		}
	}
	w.Site().DropMarkers(ctx, w.manifest, w.Places.Home())
	for _, entry := range m.Buckets {
		// A bucket that could not be made elsewhere cannot be removed either.
		if err := w.Remove(ctx, w.manifest, entry); err != nil && (entry.Place == "" || entry.Commit != 0) {
			return err
		}
	}
	return w.Home.Clear(ctx)
}

// Ready lets a store that was being filled be opened, with id as its next record ID.
func (s *Set) Ready(ctx context.Context, id shard.Label) error {
	return s.WithWriteLock(ctx, func(w *Writer) error {
		next := w.manifest.Clone()
		next.State, next.Next = manifest.Ready, id
		defer w.Roster.mark(ctx)
		return w.Save(ctx, next)
	})
}
