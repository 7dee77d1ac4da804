// Package home is where a store keeps its manifest and journal, and how one
// process comes to own them: a locked folder, or a leased backend on a server.
package home

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// ErrNoStore means that a location holds no store.
var ErrNoStore = errors.New("no store here")

// A Home belongs to its opener until Close.
type Home interface {
	// ReadManifest returns ErrNoStore if there is no trace of a store, and
	// backend.ErrCorrupt if there is but the manifest is missing.
	ReadManifest(ctx context.Context) ([]byte, error)
	// WriteManifest is atomic and durable. After an error it may have taken effect.
	WriteManifest(ctx context.Context, data []byte) error
	CreateJournal(ctx context.Context, store [16]byte, epoch uint64) error
	OpenJournal(ctx context.Context, r journal.Replay) (journal.Journal, error)
	// Clear removes the journal and then the manifest.
	Clear(ctx context.Context) error
	// Owned returns an error unless no other process can have taken over yet.
	Owned() error
	Close() error
}

// Config says how to open a home.
type Config struct {
	Create, ReadOnly bool
	// Standby waits for the present owner to go, instead of returning backend.ErrLocked.
	Standby bool
	Lease   time.Duration
	// Logger, if set, hears why a standby waits.
	Logger *slog.Logger
	// Owner gets the files that root makes in a folder.
	Owner disk.Owner
	// Folder, if set, stands in for the real one.
	Folder disk.Folder
}

// Open takes the home that places resolves.
func Open(ctx context.Context, places *locator.Resolver, c Config) (h Home, err error) {
	var take func() (Home, error)
	if locator.IsURL(places.Home()) {
		claim := &serverClaim{places: places, config: c}
		defer claim.close()
		take = func() (Home, error) { return claim.take(ctx) }
	} else {
		if c.Folder == nil {
			c.Folder = &keeper{Folder: c.Owner.Dir(places.Home())}
		}
		take = func() (Home, error) { return openFolder(c) }
	}
	if !c.Standby {
		return take()
	}
	err = StandBy(ctx, c.Logger, places.Home(), func() (err error) {
		h, err = take()
		return err
	})
	return h, err
}
