package write

import (
	"context"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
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
	if err := l.commit(ctx, l.ops); err != nil {
		return err
	}
	l.ops, l.size = l.ops[:0], 0
	return nil
}

// commit splits a batch for which a disk has no room, since its size is not the user's choice.
// The parts are small, because the journal's files keep the size that they have had.
func (l *Loader) commit(ctx context.Context, ops []backend.Op) error {
	const parts = 16
	err := l.pipeline.Commit(ctx, &Write{Ops: ops})
	if err == nil {
		l.Stored += int64(len(ops))
	}
	if len(ops) < 2 || !errors.Is(err, backend.ErrNoSpace) || errors.Is(err, journal.ErrBroken) {
		return err
	}
	for part := range slices.Chunk(ops, (len(ops)+parts-1)/parts) {
		if err := l.commit(ctx, part); err != nil {
			return err
		}
	}
	return nil
}
