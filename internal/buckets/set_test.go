package buckets_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

func failAfter(do func() error) error { return errors.Join(do(), faults.ErrInjected) }
func failBefore(func() error) error   { return faults.ErrInjected }

func TestAReadThatAStepOvertakesFindsItsKey(t *testing.T) {
	r, ops := newRig(t), puts(4, "v")
	is(t, r.Apply(ops), nil)
	to := r.beginMove()
	r.Once("get", func(do func() error) error {
		is(t, r.step(to, ops[0]), nil) // after the read has chosen its bucket
		return do()
	})
	assert.Equal(t, string(assert.Must(r.Get(ctx, ops[0].Key))(t)), string(ops[0].Value))
}

func TestWritersTakeTurnsAndReadersDoNotWait(t *testing.T) {
	r, old := newRig(t), puts(2, "old")
	is(t, r.Apply(old), nil)
	r.Once("apply", func(do func() error) error {
		gone, cancel := context.WithCancel(ctx)
		go cancel()
		is(t, r.WithWriteLock(gone, func(*buckets.Writer) error { return errors.New("ran beside a checkpoint") }), context.Canceled)
		assert.Equal(t, string(assert.Must(r.Get(ctx, old[0].Key))(t)), string(old[0].Value))
		return do()
	})
	is(t, r.Apply(puts(1, "new")), nil)
	is(t, r.Close(), nil)
	is(t, r.Apply(old), backend.ErrClosed)
}

func TestAStepBetweenTheCommitsOfACheckpointReroutesTheRest(t *testing.T) {
	r, old, next := newRig(t), puts(64, "old"), puts(64, "new")
	is(t, r.Apply(old), nil)
	to, asked := r.beginMove(), 0
	is(t, r.Checkpoint(ctx, epochOf(next, func() bool {
		if asked++; asked == 2 { // the batches have been cut by the old routes
			is(t, r.step(to, old[0]), nil)
		}
		return false
	})), nil)
	assert.Equal(t, asked > 2, true)
	r.Holds(next)
}

func TestACheckpointThatFailsAnywhereCanBeRepeated(t *testing.T) {
	for name, fail := range map[string]func(func() error) error{"before": failBefore, "after": failAfter} {
		for _, crash := range []bool{false, true} {
			for nth, failed := 0, true; failed; nth++ {
				t.Run(fmt.Sprint(name, crash, nth), func(t *testing.T) {
					r, next, calls := newRig(t), puts(1, "new"), 0
					is(t, r.Apply(puts(1, "old")), nil)
					r.SetHook(func(_ faults.Call, do func() error) error {
						if calls++; calls == nth+1 {
							return fail(do)
						}
						return do()
					})
					err := r.Apply(next)
					if failed = calls > nth; failed {
						is(t, err, faults.ErrInjected)
					}
					if r.SetHook(nil); crash {
						r.Crash()
						is(t, r.Reopen(), nil)
					}
					is(t, r.Apply(next), nil)
					r.Holds(next)
				})
			}
		}
	}
}

func TestNoManifestFromBeforeACheckpointAcceptsItsCommits(t *testing.T) {
	r := newRig(t)
	before := r.Stored
	r.Once("apply", failAfter)
	is(t, r.Apply(puts(2, "v")), faults.ErrInjected)
	r.Crash()
	assert.Equal(t, r.Manifest().Frozen, r.Manifest().Epoch)
	r.Stored = before
	is(t, r.Reopen(), backend.ErrCorrupt, "newer than the manifest")
}

func TestTheCopiesOfAnUnfinishedStepGoBeforeAnyWrite(t *testing.T) {
	for _, steps := range []int{1, 2} { // a copy of a live store can have a source from two steps back
		r, ops := newRig(t), puts(4, "v")
		is(t, r.Apply(ops), nil)
		to := r.beginMove()
		is(t, r.Write(func(w *buckets.Writer) error {
			if steps == 2 {
				is(t, errors.Join(copyTo(w, to, ops[0]), w.Save(ctx, w.Manifest())), nil)
			}
			return copyTo(w, to, ops[2])
		}), nil)
		r.Crash()
		is(t, r.Reopen(), nil)
		is(t, r.Apply([]backend.Op{{Key: ops[0].Key}, {Key: ops[2].Key}}), nil)
		r.Holds([]backend.Op{ops[1], ops[3]})
	}
}

func TestABucketThatACrashLeftIsRemovedOnlyIfItIsOurs(t *testing.T) {
	for _, ours := range []bool{true, false} {
		r := newRig(t)
		var serial int
		is(t, r.Write(func(w *buckets.Writer) error {
			serial = r.addBucket(w)
			return w.Roster.Create(ctx, []int{serial})
		}), nil)
		r.Crash()
		m := r.Manifest()
		if !ours { // the manifest of a copy, which was about to make a bucket of the same name
			m.Bucket(serial).Tag = "another"
			r.Stored = assert.Must(m.Encode())(t)
		}
		is(t, r.Reopen(), nil)
		assert.Equal(t, r.Exists(r.Location(m, serial)), !ours)
		assert.Equal(t, len(r.Manifest().Buckets), 2)
	}
}

func TestDataWithoutAMetaRecordIsNeitherAdoptedNorRemoved(t *testing.T) {
	r := newRig(t)
	is(t, r.Write(func(w *buckets.Writer) error {
		serial := r.addBucket(w)
		location := r.Location(w.Manifest(), serial)
		b := assert.Must(r.Driver.Create(ctx, location, backend.Config{}))(t)
		is(t, errors.Join(b.Apply(ctx, puts(1, "v")), b.Close()), nil)
		is(t, w.Roster.Create(ctx, []int{serial}), backend.ErrExist)
		w.Roster.RemoveRetired(ctx)
		assert.Equal(t, r.Exists(location), true)
		return nil
	}), nil)
}

func TestABucketIsDoneWithoutOnlyIfNoKeyIsOnlyThere(t *testing.T) {
	const source, other, destination = 0, 1, 2
	for _, c := range []struct {
		name   string
		steps  int // of two
		lost   []int
		remedy string // "" if the store must be refused
	}{
		{"an untouched destination", 0, []int{destination}, "abort the move"},
		{"a destination with a key", 1, []int{destination}, ""},
		{"a source with a key", 1, []int{source}, ""},
		{"a drained source", 2, []int{source}, "resume the move"},
		{"a bucket that stays", 0, []int{other}, ""},
		{"both ends", 2, []int{source, destination}, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, ops := newRig(t), puts(4, "v")
			is(t, r.Apply(ops), nil)
			r.beginMove()
			for i := range c.steps {
				is(t, r.step(destination, ops[2*i]), nil)
			}
			is(t, r.Apply(nil), nil)
			r.Crash()
			for _, serial := range c.lost {
				is(t, r.Driver.Remove(ctx, r.Location(r.Manifest(), serial)), nil)
			}
			if err := r.Reopen(); c.remedy == "" {
				is(t, err, backend.ErrCorrupt)
				return
			}
			says(t, r.View().Buckets[c.lost[0]].Waived(), c.remedy)
			next := puts(4, "next")
			is(t, r.Apply(next), nil)
			r.Holds(next)
		})
	}
}

func TestADestinationThatComesBackWithOutdatedCopiesStaysLost(t *testing.T) {
	for _, copies := range []bool{false, true} {
		r, ops := newRig(t), puts(2, "v")
		is(t, r.Apply(ops), nil)
		to := r.beginMove()
		if copies {
			is(t, r.Write(func(w *buckets.Writer) error { return errors.Join(copyTo(w, to, ops[0]), w.Save(ctx, w.Manifest())) }), nil)
		}
		r.Crash()
		r.SetHook(func(call faults.Call, do func() error) error {
			if call.Location == r.Location(r.Manifest(), to) {
				return backend.ErrUnavailable
			}
			return do()
		})
		is(t, r.Reopen(), nil)
		is(t, r.Apply([]backend.Op{{Key: ops[0].Key}}), nil)
		r.Crash()
		is(t, r.Reopen(), nil)
		assert.Equal(t, r.View().Buckets[to].Waived() != nil, copies)
		r.Holds(ops[1:])
	}
}
