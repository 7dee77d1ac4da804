package store

import (
	"context"

	"github.com/ringshard/ringshard/internal/core"
)

// handle lets this module's packages above store reach a store's parts, with [core.Of].
// The alias keeps the embedded field's name unexported.
type handle = core.Handle

// shared is all that Store and Records have in common. It names its core and does not
// embed it, which would make each of the core's fields and methods public.
type shared struct {
	handle
	observer
	core *core.Core
}

func newShared(c *core.Core) *shared {
	return &shared{handle: core.NewHandle(c), observer: observer{countDamage: c.CountDamage}, core: c}
}

// Sync makes every write so far durable. Only a Relaxed store needs it.
func (c *shared) Sync(ctx context.Context) error {
	if err := c.core.Usable(ctx); err != nil {
		return err
	}
	return c.core.Pipeline.Sync(ctx)
}

// Checkpoint moves every write so far from the journal to the buckets. The store
// does that by itself, when its memory for pending writes fills, every 10 seconds
// and at Close. This call goes at full speed, which delays other reads and writes.
func (c *shared) Checkpoint(ctx context.Context) error { return c.core.Checkpoint(ctx) }

// Close checkpoints and closes the store, and stops any move. If it fails, all
// durable writes are still in the journal. A second call does nothing.
//
// With an archive, it ships the last writes and any base that the archive needs. It
// returns an error if the archive keeps failing, or stalls for 10 seconds.
func (c *shared) Close() error { return failed("close", c.core.Opener.Places.Home(), c.core.Close()) }
