package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
)

// Rehome moves the manifest and journal of a closed store from one location to
// another, where it is opened from then on. The buckets stay where they are; for a
// home on a server, they must have been relocated to servers. The old location
// keeps a note of the new one. If Rehome is interrupted, call it again.
func Rehome(ctx context.Context, from, to string, options *Options) (err error) {
	defer func() { err = failed("rehome", from, err) }()
	old, err := newOpener(from, options)
	if err != nil {
		return err
	}
	defer old.Log.Flush()
	next, err := newOpener(to, options)
	if err == nil {
		_, err = old.Places.Absolute(to) // the buckets may need its password
	}
	if err != nil {
		return err
	}
	if old.ReadOnly {
		return ErrReadOnly
	}
	if old.Places.Home() == next.Places.Home() {
		return errors.New("the store is there already")
	}
	if err := old.Claim(ctx, false); err != nil {
		return err
	}
	defer func() { err = old.Release(err) }()
	m, err := old.ReadManifest(ctx)
	if err != nil {
		return err
	}
	var moved *manifest.Manifest
	if m.State != manifest.Moved || m.MovedTo != next.Places.Home() {
		if m, err = old.drain(ctx, m); err != nil {
			return err
		}
		if moved, err = rehomed(m, old.Places, next.Places); err != nil {
			return err
		}
		next.Site().NoteFolders(moved)
	}
	next.MadeFrom = old.Owner
	if moved == nil {
		err = next.Claim(ctx, false)
	} else {
		err = next.ClaimNew(ctx, func() error {
			return cmp.Or(placement.CheckMounted(m, next.Places.Home()), next.Site().CheckUnclaimed(ctx, moved))
		})
	}
	if err != nil {
		return err
	}
	defer func() { err = next.Release(err) }()

	// At no point can both homes be opened: the new one is not in force until the old one points to it.
	there, err := next.ReadManifest(ctx)
	switch {
	case err != nil && (moved == nil || !errors.Is(err, ErrNoStore)):
		return err
	case err == nil && (there.Shape.ID != m.Shape.ID || (moved != nil && there.State == manifest.Ready)):
		return fmt.Errorf("a store %w at %s: give a new location", backend.ErrExist, next.Places.Home())
	case moved != nil:
		there, m.MovedTo = moved, next.Places.Home()
		if err := next.WriteManifest(ctx, there, manifest.Arriving); err != nil {
			return err
		}
		if err := next.Home.CreateJournal(ctx, m.Shape.ID, m.Epoch); err != nil {
			return err
		}
		if err := old.WriteManifest(ctx, m, manifest.Moved); err != nil {
			return err
		}
	case there.State != manifest.Arriving:
		return nil
	}
	next.Site().MoveMarkers(ctx, there, old.Places.Home())
	return next.WriteManifest(ctx, there, manifest.Ready)
}

// drain empties the journal, and returns the manifest after that.
func (s *opener) drain(ctx context.Context, m *manifest.Manifest) (*manifest.Manifest, error) {
	if err := s.accept(m, m.Shape.Records); err != nil {
		return nil, err
	}
	if m.Move != nil {
		return nil, fmt.Errorf("%w (%s): resume it or abort it first", rebalance.ErrUnfinished, m.Move.Request)
	}
	c, err := s.Start(ctx, m)
	if err != nil {
		return nil, err
	}
	if err := c.ShutDown(); err != nil {
		return nil, err
	}
	if m.Archive != nil && !m.Archive.Copy {
		if waiting, err := changelog.SpoolFiles(s.SpoolFolder()); err != nil {
			return nil, err
		} else if len(waiting) > 0 {
			return nil, fmt.Errorf("writes in the store's folder wait for the archive %s: mend that first, or give the store another", m.Archive.Location)
		}
	}
	return s.ReadManifest(ctx)
}

// rehomed returns m with its places as the new home sees them. Later buckets go
// where the present ones are.
func rehomed(m *manifest.Manifest, old, next *locator.Resolver) (*manifest.Manifest, error) {
	m = m.Clone()
	m.Layout.Places, m.Folders, m.Home = nil, nil, ""
	if !locator.IsURL(next.Home()) {
		m.Home = next.Home()
	}
	for i := range m.Buckets {
		b := &m.Buckets[i]
		at := old.Resolve(b.Place)
		if locator.IsURL(next.Home()) && !locator.IsURL(at) {
			return nil, fmt.Errorf("bucket %d is in the folder %s, which a standby could not reach: relocate it to a server first", b.ID, at)
		}
		stored, err := next.Stored([]string{at})
		if err != nil {
			return nil, err
		}
		if b.Place = stored[0]; !slices.Contains(m.Layout.Places, b.Place) {
			m.Layout.Places = append(m.Layout.Places, b.Place)
		}
	}
	return m, nil
}
