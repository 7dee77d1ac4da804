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
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/platform/logqueue"
	"github.com/ringshard/ringshard/internal/write"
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

// An opener takes a location to an open store.
type opener struct {
	buckets.Config
	options Options
	log     *logqueue.Queue // what Config.Logger writes to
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
	config := buckets.Config{Places: places, Logger: log.Logger(opts.Logger), Memory: opts.Memory, ReadOnly: opts.ReadOnly, Partial: opts.Partial, Search: slices.Concat(opts.Locations, opts.Servers)}
	return &opener{config, opts, log}, nil
}

// claim takes the home. It must be followed by release, or by the Close of a started store.
func (s *opener) claim(ctx context.Context, create bool) (err error) {
	o := &s.options
	if at := s.Places.Home(); !locator.IsURL(at) {
		s.Owner = cmp.Or(o.owner, home.OwnerOf(at))
	}
	s.Home, err = home.Open(ctx, s.Places, home.Config{Create: create, ReadOnly: o.ReadOnly, Standby: o.Standby, Lease: o.Lease, Logger: s.Logger, Owner: s.Owner, Folder: o.folder})
	if errors.Is(err, ErrLocked) {
		return fmt.Errorf("%w; close it there first", err)
	}
	return err
}

// claimOrLost is claim for a salvage, which can do without a folder that buckets name as their home.
func (s *opener) claimOrLost(ctx context.Context) error {
	err := s.claim(ctx, false)
	if errors.Is(err, ErrNoStore) && !locator.IsURL(s.Places.Home()) {
		if found, _ := s.Site().FindHomeless(ctx, nil); found != "" { // with no place required, it cannot fail
			s.Home = home.Lost(s.Places.Home())
			return nil
		}
	}
	return err
}

// release gives the home up, and returns err with any failure to.
func (s *opener) release(err error) error { return errors.Join(err, s.Home.Close()) }

func (s *opener) manifest(ctx context.Context) (*manifest.Manifest, error) {
	data, err := s.Home.ReadManifest(ctx)
	if err != nil {
		return nil, err
	}
	return manifest.Decode(data)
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

func open(ctx context.Context, location string, options *Options, records bool) (c *core, err error) {
	defer func() { err = failed("open", location, err) }()
	s, err := newOpener(location, options)
	if err != nil {
		return nil, err
	}
	if err := s.checkArchive(); err != nil {
		return nil, err
	}
	defer s.log.Flush()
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

func (s *opener) open(ctx context.Context, records bool) (*core, error) {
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
	err := s.claim(ctx, false)
	if errors.Is(err, ErrNoStore) && design != nil {
		if absent = s.Site().CheckUnclaimed(ctx, design); absent != nil {
			design = nil // but another process may have made the store just now
		}
		err = s.claim(ctx, design != nil)
	}
	if errors.Is(err, ErrNoStore) {
		return nil, cmp.Or(absent, err)
	} else if err != nil {
		return nil, err
	}
	m, err := s.manifest(ctx)
	if errors.Is(err, ErrNoStore) || (err == nil && m.State == manifest.Creating) {
		if err = absent; design != nil {
			err = s.Site().CheckUnclaimed(ctx, design)
		}
		if err == nil {
			err = s.checkArchiveUnused(ctx)
		}
		if err == nil {
			m, err = s.create(ctx, m, design, manifest.Ready)
		}
	}
	if err == nil {
		err = s.accept(m, records)
	}
	var c *core
	if err == nil {
		c, err = s.start(ctx, m)
	}
	if err != nil {
		return nil, s.release(err)
	}
	s.warnOfUnused(c.buckets.View().Manifest)
	c.startPolicy()
	return c, nil
}

// create makes a store, in place of the unfinished one that remains describes, if any.
func (s *opener) create(ctx context.Context, remains, design *manifest.Manifest, state manifest.State) (*manifest.Manifest, error) {
	if remains != nil {
		if err := buckets.DestroyRemains(ctx, s.Config, remains); err != nil {
			return nil, err
		}
	}
	return buckets.Create(ctx, s.Config, design, state)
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

// start opens the buckets, and replays the journal into the pending tables.
func (s *opener) start(ctx context.Context, m *manifest.Manifest) (*core, error) {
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
	log, err := s.Home.OpenJournal(ctx, journal.Replay{Store: m.Shape.ID, Epoch: m.Epoch, Frozen: m.Frozen == m.Epoch, ReadOnly: s.ReadOnly, Frame: archive.tee(replayed.Frame)})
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
	if c.archive != nil {
		c.archive.Start(ctx, archived{c})
	}
	return c, nil
}
