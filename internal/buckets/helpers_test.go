package buckets_test

import (
	"context"
	"errors"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/bucketstest"
)

var (
	ctx           = context.Background()
	is, says      = assert.Is, assert.Says
	puts, epochOf = bucketstest.Puts, bucketstest.EpochOf
)

// A rig has its buckets in memory, and can take the steps of a move.
type rig struct{ *bucketstest.Rig }

func newRig(t *testing.T) *rig { return &rig{bucketstest.New(t, memory.New())} }

// addBucket lists a bucket that no layout uses yet, and returns its serial number.
func (r *rig) addBucket(w *buckets.Writer) int {
	next := w.Manifest().Clone()
	serial := buckets.AddBucket(next, 0, manifest.Bucket{Engine: r.Engine})
	is(r, w.Save(ctx, next), nil)
	return serial
}

// beginMove starts to replace bucket 0, and returns the serial number of the new one.
func (r *rig) beginMove() (serial int) {
	is(r, r.Write(func(w *buckets.Writer) error {
		serial = r.addBucket(w)
		is(r, w.Roster.Create(ctx, []int{serial}), nil)
		next := w.Manifest().Clone()
		next.Moves++
		next.Move = &manifest.Move{Number: next.Moves, To: next.Layout, End: record.EndLabel, Sources: []int{0}}
		next.Move.To.Buckets = []int{serial, 1}
		defer w.Publish(nil)
		return w.Save(ctx, next)
	}), nil)
	return serial
}

// copyTo is the first half of a step, up to the save that notes the copies.
func copyTo(w *buckets.Writer, serial int, op backend.Op) error {
	w.OpenStep()
	changes, _, err := w.Bucket(serial).Changes(ctx, []backend.Op{op}, nil)
	return errors.Join(err, w.Bucket(serial).Commit(ctx, w.Manifest().Generation, changes, func(m *bucket.Meta, _ []bucket.Change) {
		m.Copies.Move, m.Copies.First, m.Copies.Last = w.Manifest().Move.Number, record.Label(op.Key), record.Label(op.Key)
	}))
}

// letGo is the second half of a step, which takes bucket 0's cursor past a record.
func letGo(w *buckets.Writer, op backend.Op) error {
	cursor := backend.Range{}.After(op.Key).Start
	if err := w.Save(ctx, w.Manifest()); err != nil {
		return err
	}
	w.Publish(map[int][]byte{0: cursor})
	defer w.CloseStep()
	changes, _, err := w.Bucket(0).Changes(ctx, []backend.Op{{Key: op.Key}}, nil)
	return errors.Join(err, w.Bucket(0).Commit(ctx, w.Manifest().Generation, changes, func(m *bucket.Meta, _ []bucket.Change) {
		m.Move, m.Cursor = w.Manifest().Move.Number, cursor
	}))
}

func (r *rig) step(serial int, op backend.Op) error {
	return r.Write(func(w *buckets.Writer) error { return errors.Join(copyTo(w, serial, op), letGo(w, op)) })
}
