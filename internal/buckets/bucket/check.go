package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
)

// ErrForeign means that a bucket's meta record is sound, but that this opener never wrote it.
var ErrForeign = errors.New("another store, bucket or process has taken its place")

// CheckMeta reads the meta record anew. The error wraps [backend.ErrCorrupt] unless
// that is the one which was last written. Any commit writes it again.
func (b *Bucket) CheckMeta(ctx context.Context) error {
	if err := b.Refresh(ctx); err != nil {
		return err
	}
	var stored Meta
	failed := ErrNoMeta
	if err := b.GetMany(ctx, [][]byte{metaKey}, func(_ int, value []byte) { stored, failed = parseMeta(bytes.Clone(value)) }); err != nil {
		return err
	}
	switch {
	case failed != nil:
	case stored.Store != b.meta.Store || stored.Serial != b.meta.Serial || stored.Commit > b.meta.Commit:
		failed = fmt.Errorf("%w: %w", backend.ErrCorrupt, ErrForeign)
	case stored.Commit != b.meta.Commit || stored.Tally != b.meta.Tally: // the bounds of the copies may be wider in memory
		failed = fmt.Errorf("%w: its meta record is an older copy, at commit %d of %d", backend.ErrCorrupt, stored.Commit, b.meta.Commit)
	}
	return b.Wrap(failed)
}

// Ping reads from the backend, and returns only its failure to answer.
func (b *Bucket) Ping(ctx context.Context) error {
	return b.GetMany(ctx, [][]byte{metaKey}, func(int, []byte) {})
}
