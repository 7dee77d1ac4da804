package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/platform/logqueue"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/rebalance"
)

// Settings are those of a store's options that its parts need, with their defaults filled in.
// Package store documents the ones that users set.
type Settings struct {
	Archive string
	Retain  time.Duration
	Relaxed bool
	Standby bool
	Lease   time.Duration
	Policy  *rebalance.Policy

	// MadeFrom is the owner of the store that this one is made from, if any.
	MadeFrom disk.Owner
	// SortAfter is the size from which a load is sorted, or 0 for the default.
	SortAfter int64
	// Now is the clock by which keys expire.
	Now func() time.Time
	// Folder, if set, stands in for the folder of the manifest and journal.
	Folder disk.Folder
}

// An Opener takes a location to an open store. Its Home is set by a claim.
type Opener struct {
	buckets.Config
	Settings
	// Log is what Config.Logger writes to.
	Log *logqueue.Queue

	inMemory bool // Folder is on no disk
}

// Claim takes the home. It must be followed by Release, or by the Close of a started store.
func (s *Opener) Claim(ctx context.Context, create bool) (err error) {
	s.adoptFolder(ctx)
	if at := s.Places.Home(); !locator.IsURL(at) {
		s.Owner = cmp.Or(s.MadeFrom, home.OwnerOf(at))
	}
	s.Home, err = home.Open(ctx, s.Places, home.Config{
		Create: create, ReadOnly: s.ReadOnly, Standby: s.Standby, Lease: s.Lease, Logger: s.Logger, Owner: s.Owner, Folder: s.Folder,
	})
	if errors.Is(err, backend.ErrLocked) {
		return fmt.Errorf("%w; close it there first", err)
	}
	return err
}

// ClaimNew is Claim for a home that is to get a store. Where there is
// nothing yet, it creates nothing, not even a lock, unless check passes.
func (s *Opener) ClaimNew(ctx context.Context, check func() error) error {
	if err := s.Claim(ctx, false); !errors.Is(err, home.ErrNoStore) {
		return err
	}
	if err := check(); err != nil {
		return err
	}
	return s.Claim(ctx, true)
}

// ClaimOrLost is Claim for a salvage, which can do without a folder that buckets name as their home.
func (s *Opener) ClaimOrLost(ctx context.Context) error {
	err := s.Claim(ctx, false)
	if errors.Is(err, home.ErrNoStore) && !locator.IsURL(s.Places.Home()) {
		if found, _ := s.Site().FindHomeless(ctx, nil); found != "" { // with no place required, it cannot fail
			s.Home = home.Lost(s.Places.Home())
			return nil
		}
	}
	return err
}

// Release gives the home up, and returns err with any failure to.
func (s *Opener) Release(err error) error { return errors.Join(err, s.Home.Close()) }

// ReadManifest returns the manifest in the home.
func (s *Opener) ReadManifest(ctx context.Context) (*manifest.Manifest, error) {
	data, err := s.Home.ReadManifest(ctx)
	if err != nil {
		return nil, err
	}
	return manifest.Decode(data)
}

// WriteManifest puts m in a state, and stores it in the home.
func (s *Opener) WriteManifest(ctx context.Context, m *manifest.Manifest, state manifest.State) error {
	m.State = state
	data, err := m.Encode()
	if err != nil {
		return err
	}
	return s.Home.WriteManifest(ctx, data)
}

// Create makes a store, in place of the unfinished one that remains describes, if any.
func (s *Opener) Create(ctx context.Context, remains, design *manifest.Manifest, state manifest.State) (*manifest.Manifest, error) {
	if remains != nil {
		if err := buckets.DestroyRemains(ctx, s.Config, remains); err != nil {
			return nil, err
		}
	}
	return buckets.Create(ctx, s.Config, design, state)
}

// Start opens the buckets, and replays the journal into the pending tables.
func (s *Opener) Start(ctx context.Context, m *manifest.Manifest) (*Core, error) {
	if err := s.CheckCopy(ctx, m); err != nil {
		return nil, err
	}
	s.Partial = s.Partial && m.State == manifest.Ready // one that is being filled needs all of its buckets
	archive, err := s.attach(m)
	if err != nil {
		return nil, err
	}
	set, err := buckets.Open(ctx, s.Config, m)
	if err != nil {
		return nil, archive.abandon(err)
	}
	replayed := write.NewReplayed(m)
	log, err := s.Home.OpenJournal(ctx, journal.Replay{
		Store: m.Shape.ID, Epoch: m.Epoch, Frozen: m.Frozen == m.Epoch, ReadOnly: s.ReadOnly, Frame: archive.tee(replayed.Frame),
	})
	if err != nil {
		return nil, errors.Join(archive.abandon(err), set.Close())
	}
	if !s.ReadOnly {
		if err = set.WithWriteLock(ctx, func(w *buckets.Writer) error {
			if replayed.Size() == 0 && m.Frozen != m.Epoch {
				w.NoteWholeEpochs()
			}
			return w.Roster.TakeOver(ctx)
		}); err == nil {
			err = archive.settle(ctx, set)
		}
		if err != nil {
			return nil, errors.Join(archive.abandon(err), log.Close(false), set.Close())
		}
	}
	c := newCore(s, set, log, replayed, archive.shipper)
	if c.Archive != nil {
		c.Archive.Start(ctx, archived{c})
	}
	return c, nil
}
