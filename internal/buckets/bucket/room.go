package bucket

import "context"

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

// Reclaim has the engine give the room of deleted records back to the disk, if it can.
func (b *Bucket) Reclaim(ctx context.Context) error {
	if engine, ok := b.backend.(interface{ Reclaim(context.Context) error }); ok {
		return b.Wrap(engine.Reclaim(ctx))
	}
	return nil
}
