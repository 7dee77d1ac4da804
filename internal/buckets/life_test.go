package buckets_test

import (
	"context"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestABucketIsAwayUntilItReturnsOrMissesAWrite(t *testing.T) {
	r, ops := newRig(t), puts(4, "v")
	is(t, r.Apply(ops), nil)
	r.Lose()
	r.Readmit(ctx)
	assert.Equal(t, r.State(0), buckets.Away)
	is(t, assert.ErrorOf(r.Get(ctx, ops[0].Key)), backend.ErrUnavailable)

	r.SetHook(nil)
	r.Readmit(ctx)
	assert.Equal(t, r.State(0), buckets.Serving)
	r.Holds(ops)

	r.Lose()
	archived := func(context.Context, uint64) error { return nil }
	is(t, r.WithArchive(ctx, archived, func() error { return r.Apply(puts(4, "next")) }), nil)
	r.SetHook(nil)
	r.Readmit(ctx)
	assert.Equal(t, r.State(0), buckets.Barred)
	is(t, assert.ErrorOf(r.Get(ctx, ops[0].Key)), backend.ErrUnavailable)
}

func TestNoSaveDropsABucketThatIsAway(t *testing.T) {
	r := newRig(t)
	to := r.beginMove()
	r.Lose()
	says(t, r.Write(func(w *buckets.Writer) error {
		next := w.Manifest().Clone()
		next.Layout, next.Move = next.Move.To, nil
		return w.Save(ctx, next)
	}), "bucket 0 is away")
	assert.Equal(t, r.Manifest().Uses(0) && r.Manifest().Uses(to), true)
}

func TestAnEventOutsideTheTableChangesNothing(t *testing.T) {
	r := newRig(t)
	says(t, r.Write(func(w *buckets.Writer) error { return w.Befall(0, buckets.MissedWrite) }), "is serving, and cannot miss a write")
	assert.Equal(t, r.State(0), buckets.Serving)
}
