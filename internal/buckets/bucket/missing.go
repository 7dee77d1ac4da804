package bucket

import (
	"context"

	"github.com/ringshard/ringshard/backend"
)

// Placeholder returns a bucket that takes the place of one that cannot be reached. It has
// what was last known of that one's meta record, and fails every read and write with cause.
func Placeholder(meta Meta, id int, location string, cause error) *Bucket {
	b := New(&placeholder{cause}, id, location)
	b.meta, b.durable, b.metaUnknown = meta, meta.Commit, false
	return b
}

// Missing returns why b is a [Placeholder], or nil if it is none.
func (b *Bucket) Missing() error {
	if p, ok := b.backend.(*placeholder); ok {
		return b.Wrap(p.cause)
	}
	return nil
}

// Ping reads from the backend, and returns only its failure to answer.
func (b *Bucket) Ping(ctx context.Context) error {
	return b.GetMany(ctx, [][]byte{metaKey}, func(int, []byte) {})
}

type placeholder struct{ cause error }

func (p *placeholder) Get(context.Context, []byte) ([]byte, error) { return nil, p.cause }
func (p *placeholder) Apply(context.Context, []backend.Op) error   { return p.cause }
func (*placeholder) Limits() backend.Limits                        { return new(standIn).Limits() }
func (*placeholder) Close() error                                  { return nil }

func (p *placeholder) Scan(context.Context, backend.Range, func(key, value []byte) bool) error {
	return p.cause
}
