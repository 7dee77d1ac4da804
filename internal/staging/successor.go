package staging

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
)

// ErrUnproved means that what the archive gave a successor does not match the mirrored tally.
var ErrUnproved = fmt.Errorf("%w: the archive does not give what the bucket held", backend.ErrCorrupt)

// A Successor is a bucket that is being rebuilt. Nothing else reads or writes it, so it
// needs no lock. It is not safe for concurrent use.
type Successor struct {
	// Progress is the caller's to advance. [NoteProgress] stores it.
	Progress manifest.Rebuild
	// Mirrored is the tally that it must have at the end of the epoch MirroredAt.
	Mirrored   record.Tally
	MirroredAt uint64
	// Occupant is what the caller takes room for, before it calls Apply.
	Occupant headroom.Bucket

	staged
	solo  buckets.Solo
	piece int // how many bytes it reads back at once
	// isOurs tests for the old bucket's keys, and wasOurs for those that it had when it was mirrored.
	// They differ only if a step has run in the midst of a checkpoint, or was cut off. Otherwise wasOurs is nil.
	isOurs, wasOurs func(key []byte) bool
}

func newSuccessor(w *buckets.Writer, b staged) *Successor {
	m, mirror := w.Manifest(), w.Manifest().MirrorOf(b.replaces)
	r := &Successor{
		Progress:   *m.Bucket(b.serial).Rebuild,
		Mirrored:   mirror.Tallies[b.replaces],
		MirroredAt: mirror.Epoch,
		Occupant:   b.occupant(m),
		staged:     b,
		solo:       buckets.NewSolo(w.Config, m, b.serial, b.bucket),
		piece:      int(min(w.Memory/64, 1<<20)),
		isOurs:     w.Routing().In(b.replaces),
	}
	if mirror.Layout != nil || !maps.EqualFunc(mirror.Cursors, w.Cursors(), bytes.Equal) {
		r.wasOurs = m.RoutingOf(mirror).In(b.replaces)
	}
	w.Roster.Hold(b.serial, b.bucket)
	return r
}

// ID returns the ID of the bucket.
func (r *Successor) ID() int { return r.bucket.ID }

// Place returns the folder or server that it lies in.
func (r *Successor) Place() string { return r.bucket.Place }

// Limits returns the limits of its engine.
func (r *Successor) Limits() backend.Limits { return r.bucket.Limits() }

// Wants reports whether it must take in a write to a stored key.
func (r *Successor) Wants(key []byte) bool {
	return r.isOurs(key) || (r.wasOurs != nil && !r.Progress.Proved && r.wasOurs(key))
}

// Apply commits some writes, as a checkpoint would.
func (r *Successor) Apply(ctx context.Context, writes pending.View) error {
	return r.solo.Apply(ctx, writes)
}

// Prove reads all of it back, and compares that with the mirrored tally.
func (r *Successor) Prove(ctx context.Context) error {
	found, damaged, err := r.readBack(ctx, r.piece, r.wasOurs)
	switch {
	case err != nil:
		return err
	case damaged != nil:
		return errors.Join(ErrUnproved, damaged)
	case found != r.Mirrored:
		return r.bucket.Wrap(fmt.Errorf("%w: it has %d keys, %d bytes, sum %016x, but the tally says %d keys, %d bytes, sum %016x",
			ErrUnproved, found.Keys, found.Bytes, found.Sum, r.Mirrored.Keys, r.Mirrored.Bytes, r.Mirrored.Sum))
	}
	return nil
}

// Trim deletes the keys that it took in only for the proof.
func (r *Successor) Trim(ctx context.Context) error {
	var ops []backend.Op
	return r.walk(ctx, r.piece, func(key, _ []byte, _ bool) {
		if !r.isOurs(key) {
			ops = append(ops, backend.Op{Key: bytes.Clone(key)})
		}
	}, func() error {
		defer func() { ops = slices.Delete(ops, 0, len(ops)) }()
		return r.solo.Write(ctx, ops)
	})
}
