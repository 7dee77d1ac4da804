package bucket

import (
	"context"

	"github.com/ringshard/ringshard/backend"
)

// Room returns how many bytes the engine holds free inside its own files, and how many
// it needs to find free on the disk. It may run at any time.
func (b *Bucket) Room(ctx context.Context) (reusable, reserve int64) {
	if engine, ok := b.backend.(interface {
		Room(context.Context) (int64, int64)
	}); ok {
		return engine.Room(ctx)
	}
	return 0, 0
}

type fitter interface {
	Fit(context.Context, []backend.Op, int64) int
}

// CanFit reports whether the engine answers [Bucket.Fit], which otherwise lets all ops pass.
func (b *Bucket) CanFit() bool {
	_, ok := b.backend.(fitter)
	return ok
}

// Fit returns how many of some ascending ops, and at least one, the engine can commit at
// once without copying more than so many bytes of the records beside them.
func (b *Bucket) Fit(ctx context.Context, ops []backend.Op, room int64) int {
	if engine, ok := b.backend.(fitter); ok {
		return engine.Fit(ctx, ops, room)
	}
	return len(ops)
}

// Reclaim has the engine give the room of deleted records back to the disk, if it can.
func (b *Bucket) Reclaim(ctx context.Context) error {
	if engine, ok := b.backend.(interface{ Reclaim(context.Context) error }); ok {
		return b.Wrap(engine.Reclaim(ctx))
	}
	return nil
}
