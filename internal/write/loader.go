package write

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
)

// A Loader writes a stream of ops in batches large enough to make syncs cheap.
type Loader struct {
	// Stored counts the ops that have been committed.
	Stored int64

	pipeline *Pipeline
	ops      []backend.Op
	size     int64
}

// NewLoader returns an empty loader.
func (p *Pipeline) NewLoader() *Loader { return &Loader{pipeline: p} }

// Add takes the next op, and commits the batch if that fills it.
func (l *Loader) Add(ctx context.Context, op backend.Op) error {
	l.ops = append(l.ops, op)
	if l.size += pending.Size(op); l.size < min(l.pipeline.config.Room/16, 4<<20) {
		return nil
	}
	return l.Flush(ctx)
}

// Flush commits what has been added.
func (l *Loader) Flush(ctx context.Context) error {
	if err := l.pipeline.Commit(ctx, &Write{Ops: l.ops}); err != nil {
		return err
	}
	l.Stored += int64(len(l.ops))
	l.ops, l.size = l.ops[:0], 0
	return nil
}
