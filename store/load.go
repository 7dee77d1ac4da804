package store

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
)

// Load puts entries, in any key order and in bounded memory, and returns how many
// it has stored. Of entries with the same key, the last wins. The iterator may
// reuse its bytes, and another store's Scan will do as one.
//
// Load is not atomic. An error from the iterator, or an entry that is too large,
// ends it with all earlier entries stored. A crash leaves some first part of them.
func (s *Store) Load(ctx context.Context, entries iter.Seq2[Entry, error]) (int64, error) {
	if err := s.writable(ctx); err != nil {
		return 0, err
	}
	l := loader{core: s.core}
	var err error
	var n int64
	for entry, failure := range entries {
		if err = failure; err != nil {
			break
		}
		n++
		var op backend.Op
		if op, err = s.putOp(entry.Key, entry.Value); err != nil {
			err = fmt.Errorf("entry %d: %w", n, err)
			break
		}
		if err = l.add(ctx, op); err != nil {
			return l.stored, err
		}
	}
	err = cmp.Or(l.flush(ctx), err)
	return l.stored, err
}

// A loader writes a stream of ops in batches large enough to make syncs cheap.
type loader struct {
	core   *core
	ops    []backend.Op
	size   int64
	stored int64
}

func (l *loader) add(ctx context.Context, op backend.Op) error {
	l.ops = append(l.ops, op)
	if l.size += pending.Size(op); l.size < min(l.core.limit/16, 4<<20) {
		return nil
	}
	return l.flush(ctx)
}

func (l *loader) flush(ctx context.Context) error {
	if err := l.core.commit(ctx, &write{ops: l.ops}); err != nil {
		return err
	}
	l.stored += int64(len(l.ops))
	l.ops, l.size = l.ops[:0], 0
	return nil
}
