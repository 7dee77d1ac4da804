package home

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

var manifestKey = []byte("manifest")

// A server home is one fenced backend that holds both manifest and journal.
type server struct {
	table *journal.Table
	lease *lease
}

// A serverClaim tries to take a home on a server. It keeps the home open between
// tries, so a standby logs in once, and notices if the server goes back in time.
type serverClaim struct {
	places *locator.Resolver
	config Config
	opened backend.Backend
}

func (c *serverClaim) take(ctx context.Context) (Home, error) {
	driver, err := locator.Server(c.places.Home())
	if err != nil {
		return nil, err
	}
	location, err := driver.Locate(c.places.Home(), locator.HomeName)
	if err != nil {
		return nil, err
	}
	location = c.places.Unlock(location)
	if c.opened == nil {
		c.opened, err = c.open(ctx, driver, location)
	} else if _, err = c.opened.Get(ctx, absentKey); errors.Is(err, backend.ErrNotFound) {
		err = nil
	}
	if err != nil {
		return nil, err
	}
	// A reader takes the lease too: the data must not move under it.
	l, err := acquire(ctx, driver, location, c.config.Lease)
	if err != nil {
		return nil, err
	}
	table, err := journal.NewTable(ctx, c.opened, l.Term())
	if err != nil {
		return nil, errors.Join(err, l.release())
	}
	c.opened = nil
	return &server{table: table, lease: l}, nil
}

// absentKey is the cheapest thing to read in a home.
var absentKey = []byte("absent")

func (c *serverClaim) open(ctx context.Context, driver backend.Server, location string) (backend.Backend, error) {
	b, err := driver.Open(ctx, location, backend.Config{})
	if errors.Is(err, backend.ErrNotExist) {
		if !c.config.Create {
			return nil, ErrNoStore
		}
		if b, err = driver.Create(ctx, location, backend.Config{}); errors.Is(err, backend.ErrExist) {
			err = backend.ErrLocked // another opener was faster
		}
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

// close ends a claim. It leaves open a home that was taken.
func (c *serverClaim) close() {
	if c.opened != nil {
		_ = c.opened.Close() // the reason why it was not taken says more
	}
}

func (s *server) ReadManifest(ctx context.Context) ([]byte, error) {
	data, err := s.table.Get(ctx, manifestKey)
	if !errors.Is(err, backend.ErrNotFound) {
		return data, err
	}
	err = ErrNoStore
	if failed := s.table.Scan(ctx, backend.Range{}, func(_, _ []byte) bool {
		err = fmt.Errorf("%w: the manifest is missing, though a journal is here", backend.ErrCorrupt)
		return false
	}); failed != nil {
		return nil, failed
	}
	return nil, err
}

func (s *server) WriteManifest(ctx context.Context, data []byte) error {
	return s.table.Commit(ctx, backend.Op{Key: manifestKey, Value: data})
}

func (s *server) CreateJournal(ctx context.Context, store [16]byte, epoch uint64) error {
	return s.table.CreateJournal(ctx, store, epoch)
}

func (s *server) OpenJournal(ctx context.Context, r journal.Replay) (journal.Journal, error) {
	return s.table.OpenJournal(ctx, r)
}

func (s *server) Clear(ctx context.Context) error {
	if err := s.table.ClearJournal(ctx); err != nil {
		return err
	}
	return s.table.Commit(ctx, backend.Op{Key: manifestKey})
}

func (s *server) Owned() error { return s.lease.valid() }
func (s *server) Close() error { return errors.Join(s.table.Close(), s.lease.release()) }
