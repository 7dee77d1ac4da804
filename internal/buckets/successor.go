package buckets

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// ErrUnproved means that what the archive gave a successor does not match the mirrored tally.
var ErrUnproved = fmt.Errorf("%w: the archive does not give what the bucket held", backend.ErrCorrupt)

// A Successor is a bucket that is being rebuilt. Nothing else reads or writes it, so it
// needs no lock. It is not safe for concurrent use.
type Successor struct {
	// Progress is the caller's to advance. [Writer.NoteProgress] stores it.
	Progress manifest.Rebuild
	// Mirrored is the tally that it must have at the end of the epoch MirroredAt.
	Mirrored   record.Tally
	MirroredAt uint64

	serial int
	bucket *bucket.Bucket
	alone  *Writer // of a store that has only this bucket
	// holds tests for the old bucket's keys now, and held for those that it had when
	// it was mirrored. They differ only if a step has run in the midst of a checkpoint, or was cut off.
	holds, held func(key []byte) bool
}

func (w *Writer) newSuccessor(serial int, b *bucket.Bucket) *Successor {
	m := w.manifest
	r := &Successor{Progress: *m.Bucket(serial).Rebuild, serial: serial, bucket: b}
	of, mirror := r.Progress.Of, m.MirrorOf(r.Progress.Of)
	r.Mirrored, r.MirroredAt = mirror.Tallies[of], mirror.Epoch
	r.holds, r.held = w.Routing().In(of), m.RoutingOf(mirror).In(of)
	if mirror.Layout == nil && maps.EqualFunc(mirror.Cursors, w.Cursors(), bytes.Equal) {
		r.held = nil
	}
	single := m.Clone()
	single.Layout.Layout, single.Move = layout.Layout{Rule: layout.Modulo, Buckets: []int{serial}}, nil
	r.alone = newWriter(w.Config, single)
	r.alone.Partial, r.alone.buckets[serial] = false, b
	r.alone.Publish(nil)

	w.successors[serial] = b
	w.Publish(w.View().Routing.Cursors) // its limits apply to writes from now on
	return r
}

// ID returns the ID of the bucket.
func (r *Successor) ID() int { return r.bucket.ID }

// Tally returns the tally of what it holds so far.
func (r *Successor) Tally() record.Tally { return r.bucket.Meta().Tally }

// Limits returns the limits of its engine.
func (r *Successor) Limits() backend.Limits { return r.bucket.Limits() }

// Wants reports whether it must take in a write to a stored key.
func (r *Successor) Wants(key []byte) bool {
	return r.holds(key) || (r.held != nil && !r.Progress.Proved && r.held(key))
}

// Apply commits some writes, as a checkpoint would.
func (r *Successor) Apply(ctx context.Context, writes pending.View) (err error) {
	if !writes.Deleted.Empty() {
		covered := newCoverage(&r.alone.View().Routing.Keyspace, writes.Deleted)
		for cursor := record.Key(0, nil); !bytes.Equal(cursor, layout.Done); {
			if cursor, err = r.alone.deleteCovered(ctx, covered, r.serial, cursor, Epoch{Writes: writes}); err != nil {
				return err
			}
		}
	}
	return r.alone.Write(ctx, r.bucket, writes.Ops())
}

// Prove reads all of it back, and compares that with the mirrored tally.
func (r *Successor) Prove(ctx context.Context) error {
	var found record.Tally
	var damaged error
	err := r.read(ctx, func(key, value []byte, intact bool) {
		if !intact {
			damaged = r.bucket.Damaged(key)
		} else if r.held == nil || r.held(key) {
			found = found.Plus(record.TallyOf(key, value))
		}
	}, func() error { return nil })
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
	return r.read(ctx, func(key, _ []byte, _ bool) {
		if !r.holds(key) {
			ops = append(ops, backend.Op{Key: bytes.Clone(key)})
		}
	}, func() error {
		defer func() { ops = slices.Delete(ops, 0, len(ops)) }()
		return r.alone.Write(ctx, r.bucket, ops)
	})
}

// read visits all records, and calls pause after each bounded piece.
func (r *Successor) read(ctx context.Context, visit func(key, value []byte, intact bool), pause func() error) error {
	audit := r.bucket.Audit()
	defer audit.Close()
	for !audit.Done {
		if err := audit.Advance(ctx, int(min(r.alone.Memory/64, 1<<20)), visit); err != nil {
			return err
		}
		if err := pause(); err != nil {
			return err
		}
	}
	return nil
}
