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

func openServer(ctx context.Context, places *locator.Resolver, c Config) (Home, error) {
	driver, err := locator.Server(places.Home())
	if err != nil {
		return nil, err
	}
	location, err := driver.Locate(places.Home(), "home")
	if err != nil {
		return nil, err
	}
	location = places.Unlock(location)
	b, err := driver.Open(ctx, location, backend.Config{})
	if errors.Is(err, backend.ErrNotExist) {
		if !c.Create {
			return nil, ErrNoStore
		}
		if b, err = driver.Create(ctx, location, backend.Config{}); errors.Is(err, backend.ErrExist) {
			err = backend.ErrLocked // another opener was faster
		}
	}
	if err != nil {
		return nil, err
	}
	// A reader takes the lease too: the data must not move under it.
	l, err := acquire(ctx, driver, location, c.Lease)
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	s := &server{lease: l}
	if s.table, err = journal.NewTable(ctx, b, l.Term()); err != nil {
		return nil, errors.Join(err, b.Close(), l.release())
	}
	return s, nil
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
