package store

import (
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/write"
)

// Test for these with [errors.Is].
var (
	// ErrNotFound means that a key or ID has no value.
	ErrNotFound = backend.ErrNotFound
	// ErrClosed is returned by every call after Close.
	ErrClosed = backend.ErrClosed
	// ErrLocked means that the store is open elsewhere.
	ErrLocked = backend.ErrLocked
	// ErrCorrupt reports damage. The message names the place.
	ErrCorrupt = backend.ErrCorrupt
	// ErrReadOnly refuses a change to a read-only store, or in View.
	ErrReadOnly = backend.ErrReadOnly
	// ErrTooLarge refuses a key, value or batch past its limit.
	ErrTooLarge = backend.ErrTooLarge
	// ErrNoSpace means that a disk or a server's quota is full. Work goes on once there is room.
	ErrNoSpace = backend.ErrNoSpace
	// ErrNotOwner means that this process's lease on a store on servers has run out.
	ErrNotOwner = backend.ErrNotOwner
	// ErrUnavailable means that a server did not answer in time, or that a bucket is missing; see [Options.Partial].
	ErrUnavailable = backend.ErrUnavailable
	// ErrConflict means that a transaction has read what another write has since
	// changed. Nothing of it was written, and it may be run again.
	ErrConflict = write.ErrConflict
	// ErrNoStore means that there is no store to open, and the options forbid creating one.
	ErrNoStore = home.ErrNoStore
	// ErrAmbiguous means that the store's clock came to the instant of a restore more than once; see [Options.Occurrence].
	ErrAmbiguous = archive.ErrAmbiguous
	// ErrWrongKind means that Open was called on records, or OpenRecords on keys.
	ErrWrongKind = errors.New("wrong kind of store")
)
