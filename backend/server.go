package backend

import (
	"context"
	"time"
)

// A Server is a driver whose locations are URLs, with the engine's name as
// their scheme. Its backends are [Fencer]s. None of its errors holds a password.
type Server interface {
	Driver
	// Locate returns the location of the backend called name on the server at
	// place. A name has at most 22 lower-case letters, digits and hyphens.
	Locate(place, name string) (string, error)
	// Acquire makes the caller the only owner of the backend at location, for
	// ttl from the call. It returns [ErrLocked] while another's lease lasts.
	Acquire(ctx context.Context, location string, ttl time.Duration) (Lease, error)
}

// A Lister is a [Server] that can name its backends. A salvage needs that if the manifest is lost.
type Lister interface {
	// List returns the names that Locate was given for the backends that exist at place.
	List(ctx context.Context, place string) ([]string, error)
}

// A Lease is ownership that ends unless it is renewed.
type Lease interface {
	// Term is higher than that of every earlier lease on the location.
	Term() uint64
	// Renew extends the lease to ttl from the call, also after it has run out.
	// It returns [ErrNotOwner] if there has been a later lease.
	Renew(ctx context.Context) error
	// Release ends the lease, and frees its resources even if it fails.
	Release(ctx context.Context) error
}

// A Fencer is a backend that several processes can reach.
type Fencer interface {
	// Fence stamps the backend and this handle with term. From then on a
	// commit through a handle with a lower term fails with [ErrNotOwner], and
	// no commit that was sent earlier can take effect. Fence itself fails with
	// ErrNotOwner if the backend has a higher term.
	Fence(ctx context.Context, term uint64) error
}
