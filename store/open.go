package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	_ "github.com/ringshard/ringshard/backend/bolt"   // the default engine
	_ "github.com/ringshard/ringshard/backend/memory" // for users' tests
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/platform/logqueue"
)

// Open opens the store at location, a folder or a server's URL, and creates it
// if there is none. It never creates one over the remains of another, nor where
// the Locations hold the buckets of a store that was at this location. The
// context bounds only the opening.
func Open(ctx context.Context, location string, options *Options) (*Store, error) {
	c, err := open(ctx, location, options, false)
	if err != nil {
		return nil, err
	}
	return &Store{c}, nil
}

// OpenRecords is [Open] for a store of records.
func OpenRecords(ctx context.Context, location string, options *Options) (*Records, error) {
	c, err := open(ctx, location, options, true)
	if err != nil {
		return nil, err
	}
	return &Records{c}, nil
}

// An opener is the core's, with the options that say what shape its store is to have.
type opener struct {
	*core.Opener
	options Options
}

func newOpener(location string, options *Options) (*opener, error) {
	opts, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	places, err := locator.NewResolver(location)
	if err == nil {
		err = places.Honour(slices.Concat(opts.Locations, opts.Servers))
	}
	if err == nil {
		err = places.Offer(opts.Locations)
	}
	if err != nil {
		return nil, err
	}
	log := new(logqueue.Queue)
	config := buckets.Config{
		Places: places, Logger: log.Logger(opts.Logger), Memory: opts.Memory, ReadOnly: opts.ReadOnly, Partial: opts.Partial,
		Search: slices.Concat(opts.Locations, opts.Servers),
	}
	return &opener{&core.Opener{Config: config, Settings: opts.settings(), Log: log}, opts}, nil
}

// failed names the operation and the store in an error, and says what to do about damage.
func failed(op, location string, err error) error {
	switch {
	case err == nil:
		return nil
	case op == "open" && errors.Is(err, ErrCorrupt):
		return fmt.Errorf("open %s: %w; put back what is missing, restore a backup, or salvage the store", locator.Redact(location), err)
	}
	return fmt.Errorf("%s %s: %w", op, locator.Redact(location), err)
}

func open(ctx context.Context, location string, options *Options, records bool) (c *shared, err error) {
	defer func() { err = failed("open", location, err) }()
	s, err := newOpener(location, options)
	if err != nil {
		return nil, err
	}
	if err := s.CheckArchive(); err != nil {
		return nil, err
	}
	defer s.Log.Flush()
	if !s.options.Standby {
		return s.open(ctx, records)
	}
	// A standby waits for the buckets' servers too, and leaves the home to others between tries.
	err = home.StandBy(ctx, s.Logger, s.Places.Home(), func() (err error) {
		c, err = s.open(ctx, records)
		return err
	})
	return c, err
}

func (s *opener) open(ctx context.Context, records bool) (*shared, error) {
	if err := s.options.refuseRestoreOptions(); err != nil {
		return nil, err
	}
	// The options need only make a whole shape if there turns out to be no store.
	var design *manifest.Manifest
	absent := ErrNoStore
	if !s.options.MustExist && !s.options.ReadOnly {
		var shape manifest.Shape
		if shape, absent = s.options.shape(records); absent == nil {
			design, absent = buckets.Design(s.Places, shape, s.options.Engine, s.options.Locations)
		}
	}
	// Nothing is created, not even a lock, where the store's own disk should be mounted.
	err := s.Claim(ctx, false)
	if errors.Is(err, ErrNoStore) && design != nil {
		if absent = s.Site().CheckVacant(ctx, design, nil, manifest.ID{}); absent != nil {
			design = nil // but another process may have made the store just now
		}
		err = s.Claim(ctx, design != nil)
	}
	if errors.Is(err, ErrNoStore) {
		return nil, cmp.Or(absent, err)
	} else if err != nil {
		return nil, err
	}
	m, err := s.ReadManifest(ctx)
	if errors.Is(err, ErrNoStore) || (err == nil && m.State == manifest.Creating) {
		if err = absent; design != nil {
			err = s.Site().CheckUnclaimed(ctx, design)
		}
		if err == nil {
			err = s.CheckArchiveUnused(ctx)
		}
		if err == nil {
			m, err = s.Create(ctx, m, design, manifest.Ready)
		}
	}
	if err == nil {
		err = s.accept(m, records)
	}
	var c *core.Core
	if err == nil {
		c, err = s.Start(ctx, m)
	}
	if err != nil {
		return nil, s.Release(err)
	}
	s.warnOfUnused(c.Buckets.View().Manifest)
	c.StartPolicy()
	return newShared(c), nil
}

func (s *opener) accept(m *manifest.Manifest, records bool) error {
	switch {
	case m.State == manifest.Moved:
		return fmt.Errorf("the store has moved to %s: open it there", m.MovedTo)
	case m.State == manifest.Arriving:
		return errors.New("moving the store's home here was interrupted: run that again")
	case m.State != manifest.Ready:
		return errors.New("a restore or salvage into this location was interrupted: run it again")
	case m.Shape.Records && !records:
		return fmt.Errorf("%w: it holds records, so use OpenRecords", ErrWrongKind)
	case !m.Shape.Records && records:
		return fmt.Errorf("%w: it holds keys, so use Open", ErrWrongKind)
	}
	return s.options.match(m)
}
