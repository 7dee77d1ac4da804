package buckets_test

import (
	"context"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

func TestABucketLostAfterItsShareOfACheckpointIsRebuiltWithIt(t *testing.T) {
	r := newRig(t)
	epoch, asked := r.Manifest().Epoch, 0
	is(t, r.Checkpoint(ctx, epochOf(puts(32, "v"), func() bool {
		if asked++; asked == 3 { // between the one commit to each bucket
			r.Lose()
		}
		return false
	})), nil)
	m := r.Manifest()
	assert.Equal(t, m.Bucket(0).Through, epoch)
	assert.Equal(t, m.Bucket(0).Barred, false)
	assert.Equal(t, m.MirrorOf(0).Epoch, epoch-1)
	assert.Equal(t, m.MirrorOf(0).Tallies[0], record.Tally{})
	assert.Equal(t, m.MirrorOf(1).Tallies[1].Keys, 16)
}

func TestABucketIsMarkedAfterTheArchiveAndBeforeTheDrop(t *testing.T) {
	r := newRig(t)
	r.Lose()
	epoch := r.Manifest().Epoch
	checkpoint := func() error { return r.Apply(puts(4, "v")) }
	is(t, checkpoint(), backend.ErrUnavailable)
	is(t, r.WithArchive(ctx, func(context.Context, uint64) error { return faults.ErrInjected }, checkpoint), faults.ErrInjected)
	assert.Equal(t, r.Manifest().Bucket(0).Barred, false)
	is(t, r.WithArchive(ctx, func(_ context.Context, wanted uint64) error {
		assert.Equal(t, wanted, epoch)
		r.Once("apply", func(do func() error) error {
			assert.Equal(t, r.Manifest().Bucket(0).Barred, true)
			return do()
		})
		return nil
	}, checkpoint), nil)
	r.Crash()
	is(t, r.Reopen(), backend.ErrCorrupt, "out of date")
}

func TestHalfAnEpochIsNeverMirrored(t *testing.T) {
	r := newRig(t)
	is(t, r.Apply(puts(4, "v")), nil)
	r.Once("apply", func(func() error) error { return faults.ErrInjected })
	is(t, r.Apply(puts(8, "v")), faults.ErrInjected)
	for range 2 { // nor after a crash
		is(t, r.Write(func(w *buckets.Writer) error {
			is(t, w.Recover(ctx), nil)
			return w.Save(ctx, w.Manifest())
		}), nil)
		m := r.Manifest()
		assert.Equal(t, m.MirrorOf(0).Tallies[0].Keys+m.MirrorOf(1).Tallies[1].Keys, 4)
		r.Crash()
		is(t, r.Reopen(), nil)
	}
}
