// Package bucket keeps a backend's records and its tally in step.
//
// Get, GetMany, Scan and Close may run at any time. The other methods need the
// caller to let only one run at a time.
package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A Bucket is an open backend and its meta record.
type Bucket struct {
	ID       int
	Location string
	// Place is the folder or server of a set's bucket, as the manifest stores it.
	Place string
	// Device is equal for buckets that are known to share a disk or a server. It is empty for those beside the journal.
	Device string
	// Closed, if set, runs after the backend is closed.
	Closed func() error
	// Failed, if set, sees each error that names the bucket, and may replace it.
	Failed func(error) error

	backend backend.Backend
	can     backend.Capabilities
	meta    Meta
	durable uint64 // the last commit known to be durable
	term    uint64 // what the backend is fenced with, or 0
	// After a failed commit, unconfirmedChanges holds its changes until Refresh finds
	// out whether it took effect. lastCommitFailed is set until another commit succeeds.
	unconfirmedChanges []Change
	metaUnknown        bool
	lastCommitFailed   bool
	audits             map[*Audit]bool
}

// New wraps a backend. Refresh reads its meta record.
func New(b backend.Backend, id int, location string) *Bucket {
	return &Bucket{ID: id, Location: location, backend: b, can: backend.CapabilitiesOf(b), metaUnknown: true, audits: map[*Audit]bool{}}
}

// Wrap names the bucket in an error.
func (b *Bucket) Wrap(err error) error {
	if err == nil {
		return nil
	}
	if b.Failed != nil {
		err = b.Failed(err)
	}
	return fmt.Errorf("bucket %d (%s): %w", b.ID, b.Location, err)
}

// Damaged returns the error for a record that fails its checksum.
func (b *Bucket) Damaged(key []byte) error {
	return b.Wrap(fmt.Errorf("%w: %s fails its checksum; overwrite or delete it, or run repair", backend.ErrCorrupt, record.Describe(key)))
}

// Meta returns the meta record as last read or written.
func (b *Bucket) Meta() Meta { return b.meta }

// Durable returns the number of a commit that no crash can take back.
func (b *Bucket) Durable() uint64 { return b.durable }

// LastCommitFailed reports whether the last commit failed.
func (b *Bucket) LastCommitFailed() bool { return b.lastCommitFailed }

// Limits returns the backend's limits.
func (b *Bucket) Limits() backend.Limits { return b.backend.Limits() }

// Shared reports whether other processes can reach the backend, so that it needs a Fence.
func (b *Bucket) Shared() bool { return b.can.Fencer != nil }

// Fence shuts former owners out of a Shared bucket, and reads what they left.
func (b *Bucket) Fence(ctx context.Context, term uint64) error {
	b.term, b.metaUnknown = term, true
	return b.Refresh(ctx)
}

// ErrNoMeta means that a backend has never been made a bucket, or has been emptied.
var ErrNoMeta = fmt.Errorf("%w: it is empty, or its meta record is missing", backend.ErrCorrupt)

// Refresh reads the meta record, unless it is known.
func (b *Bucket) Refresh(ctx context.Context) error {
	if !b.metaUnknown {
		return nil
	}
	if err := backend.CheckWrapper(b.backend); err != nil {
		return b.Wrap(err)
	}
	if b.Shared() && b.term != 0 {
		if err := b.can.Fencer.Fence(ctx, b.term); err != nil { // and so settle a commit that is still on its way
			return b.Wrap(err)
		}
	}
	var meta Meta
	failed := ErrNoMeta
	if err := b.GetMany(ctx, [][]byte{metaKey}, func(_ int, value []byte) { meta, failed = parseMeta(bytes.Clone(value)) }); err != nil {
		return err
	}
	if failed != nil {
		return b.Wrap(failed)
	}
	if meta.Commit != b.meta.Commit {
		b.notify(b.unconfirmedChanges)
	}
	b.meta, b.unconfirmedChanges, b.metaUnknown = meta, nil, false
	return nil
}

// Empty reports whether the backend has no record but for a meta record.
func (b *Bucket) Empty(ctx context.Context) (bool, error) {
	empty := true
	err := b.Scan(ctx, backend.Range{}, func(_, _ []byte) bool { empty = false; return false })
	return empty && err == nil, err
}

// Init gives an empty backend its first meta record, with a tag.
func (b *Bucket) Init(ctx context.Context, h Header, ordered bool, tag string) error {
	if err := backend.CheckWrapper(b.backend); err != nil {
		return b.Wrap(err)
	}
	if empty, err := b.Empty(ctx); err != nil {
		return err
	} else if !empty {
		return b.Wrap(fmt.Errorf("%w and holds data: move it away, or choose another location", backend.ErrExist))
	}
	b.meta, b.metaUnknown = Meta{Header: h, Cursor: []byte(tag), Ordered: ordered}, false
	return b.Commit(ctx, h.Generation, nil, nil)
}

// Tag returns the tag that Init was given. It lies in the place of the cursor, so
// it is known only until the bucket is first the source of a move.
func (b *Bucket) Tag() (tag string, known bool) {
	if b.meta.Move != 0 {
		return "", false
	}
	return string(b.meta.Cursor), true
}

// CheckFiles returns an error if the backend's files were deleted or replaced while it
// was open. A backend that cannot tell passes.
func (b *Bucket) CheckFiles(ctx context.Context) error {
	if checker := b.can.FileChecker; checker != nil {
		return b.Wrap(checker.CheckFiles(ctx))
	}
	return nil
}

// Get returns a stored value that matches its checksum.
func (b *Bucket) Get(ctx context.Context, key []byte) ([]byte, error) {
	value, err := b.backend.Get(ctx, key)
	switch {
	case errors.Is(err, backend.ErrNotFound):
		return nil, backend.ErrNotFound
	case err != nil:
		return nil, b.Wrap(err)
	case !record.Intact(key, value):
		return nil, b.Damaged(key)
	}
	return value, nil
}

// GetMany visits the stored values of those keys that exist, unchecked and never nil.
func (b *Bucket) GetMany(ctx context.Context, keys [][]byte, visit func(i int, value []byte)) error {
	if many := b.can.MultiGetter; many != nil {
		return b.Wrap(many.GetMany(ctx, keys, func(i int, value []byte) { visit(i, present(value)) }))
	}
	for i, key := range keys {
		if value, err := b.backend.Get(ctx, key); err == nil {
			visit(i, present(value))
		} else if !errors.Is(err, backend.ErrNotFound) {
			return b.Wrap(err)
		}
	}
	return nil
}

// Scan visits stored records, unchecked and never nil. It may also visit damaged
// ones next to the range.
func (b *Bucket) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return b.Wrap(b.backend.Scan(ctx, r, func(key, value []byte) bool {
		return bytes.Equal(key, metaKey) || visit(key, present(value))
	}))
}

// present keeps a value that damage has emptied from reading as a delete.
func present(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}

// Close closes the backend.
func (b *Bucket) Close() error {
	err := b.backend.Close()
	if b.Closed != nil {
		err = errors.Join(err, b.Closed())
	}
	return b.Wrap(err)
}
