package staging_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/bolt"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/staging"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/bucketstest"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

var (
	ctx       = context.Background()
	is, puts  = assert.Is, bucketstest.Puts
	old, next = puts(4, "old"), puts(8, "next")
)

// inFiles returns buckets that a load can replace, holding old.
func inFiles(t *testing.T) *bucketstest.Rig {
	r := bucketstest.New(t, assert.Must(backend.Lookup("bolt"))(t))
	is(t, r.Apply(old), nil)
	return r
}

// stage returns a replacement that holds next.
func stage(r *bucketstest.Rig) *staging.Replacement {
	replacement := assert.Must(staging.Stage(ctx, r.Set))(r)
	records := map[int][]bucket.Change{}
	for _, op := range next {
		serial := r.View().Routing.Bucket(op.Key)
		records[serial] = append(records[serial], bucket.Change{Op: op, Delta: record.TallyOf(op.Key, op.Value)})
	}
	is(r, replacement.Append(ctx, records), nil)
	return replacement
}

func atOnce(work func()) { work() }

// A save ends in one of these ways.
var saves = map[string]struct {
	run          func(do func() error) error
	acknowledged bool
	stored       bool
}{
	"done":        {func(do func() error) error { return do() }, true, true},
	"failed":      {func(func() error) error { return faults.ErrInjected }, false, false},
	"seemed lost": {func(do func() error) error { return errors.Join(do(), faults.ErrInjected) }, false, true},
}

func TestASwitchLeavesOneWholeSetOfBuckets(t *testing.T) {
	for name, save := range saves {
		for _, crash := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " crash=", crash), func(t *testing.T) {
				r := inFiles(t)
				replacement := stage(r)
				is(t, replacement.ReadBack(ctx), nil)
				r.Holds(old)
				r.Once("save", save.run)
				done, err := replacement.Switch(ctx, 0, atOnce)
				assert.Equal(t, done, save.acknowledged)
				assert.Equal(t, err == nil, save.acknowledged)
				if crash {
					r.Crash()
				}
				replacement.Close()
				if crash {
					is(t, r.Reopen(), nil)
				}
				if done || crash && save.stored {
					r.Holds(next)
				} else {
					r.Holds(old)
				}
				assert.Equal(t, len(r.Manifest().Buckets), 2)
			})
		}
	}
}

func TestAReplacementThatLosesARecordDoesNotReadBack(t *testing.T) {
	r := inFiles(t)
	r.SetHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 2 {
			call.Ops[0].Value = nil
		}
		return do()
	})
	replacement := stage(r)
	defer replacement.Close()
	is(t, replacement.ReadBack(ctx), backend.ErrCorrupt, "does not read back")
}

func TestAReplacementDoesNotUndoAWriteThatCameBetween(t *testing.T) {
	r, later := inFiles(t), puts(6, "later")
	replacement := stage(r)
	defer replacement.Close()
	is(t, r.Apply(later), nil)
	is(t, assert.ErrorOf(replacement.Switch(ctx, 0, atOnce)), staging.ErrNotReplaceable)
	r.Holds(later)
}

func TestASuccessorServesOnlyOnceItIsProvedAndSaved(t *testing.T) {
	r := bucketstest.New(t, memory.New())
	is(t, r.Apply(old), nil)
	r.Lose()
	var successor *staging.Successor
	is(t, r.Write(func(w *buckets.Writer) (err error) {
		successor, err = staging.OpenSuccessor(ctx, w, 0, nil, r.Engine)
		return err
	}), nil)
	install := func() error { return r.Write(func(w *buckets.Writer) error { return successor.Install(ctx, w) }) }
	is(t, successor.Prove(ctx), staging.ErrUnproved)
	assert.Says(t, install(), "run it again")

	var share []backend.Op
	for _, op := range old {
		if successor.Wants(op.Key) {
			share = append(share, op)
		}
	}
	is(t, successor.Apply(ctx, bucketstest.EpochOf(share, nil).Writes), nil)
	is(t, successor.Prove(ctx), nil)
	successor.Progress.Proved, successor.Progress.Epoch = true, successor.MirroredAt
	r.Once("save", saves["failed"].run)
	is(t, install(), faults.ErrInjected)
	assert.Equal(t, fmt.Sprintln(r.State(0), r.State(2)), "away rebuilding\n")

	is(t, install(), nil)
	assert.Equal(t, fmt.Sprintln(r.State(0), r.State(2)), "discarded serving\n")
	r.Holds(old)
}
