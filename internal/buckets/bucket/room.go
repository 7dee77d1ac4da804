package bucket

import (
	"context"

	"github.com/ringshard/ringshard/backend"
)

// Room returns how many bytes the engine holds free inside its own files, and how many
// it needs to find free on the disk. It may run at any time.
func (b *Bucket) Room(ctx context.Context) (reusable, reserve int64) {
	if engine := b.can.RoomReporter; engine != nil {
		return engine.Room(ctx)
	}
	return 0, 0
}

// CanFit reports whether the engine answers [Bucket.Fit], which otherwise lets all ops pass.
func (b *Bucket) CanFit() bool { return b.can.Fitter != nil }

// Fit returns how many of some ascending ops, and at least one, the engine can commit at
// once without copying more than so many bytes of the records beside them.
func (b *Bucket) Fit(ctx context.Context, ops []backend.Op, room int64) int {
	if engine := b.can.Fitter; engine != nil {
		return engine.Fit(ctx, ops, room)
	}
	return len(ops)
}

// Reclaim has the engine give the room of deleted records back to the disk, if it can.
func (b *Bucket) Reclaim(ctx context.Context) error {
	if engine := b.can.Reclaimer; engine != nil {
		return b.Wrap(engine.Reclaim(ctx))
	}
	return nil
}

// SizeOf returns the bytes of the stored keys and values in some changes.
func SizeOf(changes []Change) (size int64) {
	for _, c := range changes {
		size += int64(len(c.Key) + len(c.Value))
	}
	return size
}
