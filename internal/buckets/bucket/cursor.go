package bucket

import (
	"context"

	"github.com/ringshard/ringshard/backend"
)

// A Cursor returns the next record that Scan would visit, or a nil key at the end.
type Cursor = backend.Cursor

// HasCursor reports whether WithCursor works.
func (b *Bucket) HasCursor() bool { return b.can.CursorLender != nil }

// WithCursor lends use a cursor on a range below the meta record. The records stay valid
// until use returns, which must be soon. The error does not name the bucket.
func (b *Bucket) WithCursor(ctx context.Context, r backend.Range, use func(Cursor) error) error {
	return b.can.CursorLender.WithCursor(ctx, r, use)
}

// Warm has the engine read the whole bucket into the page cache, if it can.
func (b *Bucket) Warm(ctx context.Context) {
	if engine := b.can.Warmer; engine != nil {
		engine.Warm(ctx)
	}
}
