package bucket_test

import (
	"bytes"
	"context"
	"fmt"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

// A rig is a bucket whose commits hold four ops, one of which is the meta record.
type rig struct {
	*testing.T
	*bucket.Bucket
	backend backend.Backend
	// onCommit, if set, runs in the place of each commit.
	onCommit func(do func() error) error
}

// plain hides all of a backend's capabilities.
type plain struct{ backend.Backend }

// onEngines runs a test on a backend that gets many keys and deletes ranges, and on one that does neither.
func onEngines(t *testing.T, test func(*rig)) {
	for _, name := range []string{"able", "plain"} {
		t.Run(name, func(t *testing.T) {
			r := &rig{T: t}
			r.backend = assert.Must(faults.Wrap(memory.New(), 4, func(call faults.Call, do func() error) error {
				if call.Name == "apply" && r.onCommit != nil {
					return r.onCommit(do)
				}
				return do()
			}).Create(t.Context(), "here", backend.Config{}))(t)
			if name == "plain" {
				r.backend = plain{r.backend}
			}
			r.Bucket = bucket.New(r.backend, 7, "here")
			assert.Is(t, r.Init(t.Context(), bucket.Header{Serial: 1}, false, "tag"), nil)
			test(r)
		})
	}
}

func userKey(i int) []byte { return fmt.Appendf(nil, "%02d", i) }
func key(i int) []byte     { return record.Key(0, userKey(i)) }

// changes returns puts of the keys from first up to end, or deletes if value is empty.
func (r *rig) changes(first, end int, value string) []bucket.Change {
	var ops []backend.Op
	for i := first; i < end; i++ {
		if value == "" {
			ops = append(ops, backend.Op{Key: key(i)})
		} else {
			ops = append(ops, record.Put(0, userKey(i), []byte(value)))
		}
	}
	changes, _, err := r.Changes(r.Context(), ops, nil)
	assert.Is(r.T, err, nil)
	return changes
}

func (r *rig) write(first, end int, value string) error {
	return r.Commit(r.Context(), 1, r.changes(first, end, value), nil)
}

// reopened returns the bucket as another opening would find it.
func (r *rig) reopened() *bucket.Bucket {
	b := bucket.New(r.backend, 7, "here")
	assert.Is(r.T, b.Refresh(r.Context()), nil)
	return b
}

// holds checks the stored tally against the records, and their number.
func (r *rig) holds(keys int64) {
	r.Helper()
	b := r.reopened()
	assert.Equal(r.T, b.Meta().Tally, assert.Must(b.Count(r.Context()))(r.T))
	assert.Equal(r.T, b.Meta().Tally.Keys, keys)
}

func TestEachPartOfASplitCommitCarriesItsOwnTally(t *testing.T) {
	onEngines(t, func(r *rig) {
		var commits int64
		r.onCommit = func(do func() error) error {
			defer func() { r.holds(min(3*commits, 10)) }()
			commits++
			return do()
		}
		assert.Is(r.T, r.write(0, 10, "v"), nil)
		assert.Equal(r.T, commits, 4)

		r.onCommit = nil
		assert.Is(r.T, r.write(5, 12, "longer"), nil)
		assert.Equal(r.T, len(r.changes(10, 20, "")), 2) // the other keys are absent
		assert.Is(r.T, r.write(10, 20, ""), nil)
		r.holds(10)
	})
}

func TestARunOfDeletesIsOneOpWhereTheEngineTakesRanges(t *testing.T) {
	onEngines(t, func(r *rig) {
		assert.Is(r.T, r.write(0, 11, "v"), nil)
		deletes, before := r.changes(1, 10, ""), r.Meta().Commit
		for i := range deletes {
			deletes[i].Joined = i > 0
		}
		assert.Is(r.T, r.Commit(r.Context(), 1, deletes, nil), nil)
		r.holds(2)
		commits := uint64(1)
		if _, lacksRanges := r.backend.(plain); lacksRanges {
			commits = 3
		}
		assert.Equal(r.T, r.Meta().Commit-before, commits)
	})
}

func TestAFailedCommitCountsOnlyIfItTookEffect(t *testing.T) {
	for tookEffect, keys := range map[bool]int64{false: 1, true: 3} {
		onEngines(t, func(r *rig) {
			audit := r.Audit()
			defer audit.Close()
			assert.Is(r.T, audit.Advance(r.Context(), 1, func(_, _ []byte, _ bool) {}), nil)
			durable := r.Durable()
			r.onCommit = func(do func() error) error {
				if tookEffect {
					assert.Is(r.T, do(), nil)
				}
				return faults.ErrInjected
			}
			assert.Is(r.T, r.write(0, 2, "v"), faults.ErrInjected, "bucket 7 (here)")
			assert.Is(r.T, r.Refresh(r.Context()), nil)
			assert.Equal(r.T, r.Durable(), durable)
			assert.Equal(r.T, r.LastCommitFailed(), true)

			r.onCommit = nil
			assert.Is(r.T, r.write(5, 6, "v"), nil)
			r.holds(keys)
			assert.Equal(r.T, audit.Tally, r.Meta().Tally)
			assert.Equal(r.T, r.LastCommitFailed(), false)
		})
	}
}

func TestAnAuditAgreesWithTheTallyWhateverIsCommittedAroundIt(t *testing.T) {
	onEngines(t, func(r *rig) {
		assert.Is(r.T, r.write(0, 20, "v"), nil)
		audit := r.Audit()
		defer audit.Close()
		for step := 0; !audit.Done; step++ {
			assert.Is(r.T, audit.Advance(r.Context(), 1, func(_, _ []byte, intact bool) { assert.Equal(r.T, intact, true) }), nil)
			at := step * 7 % 20
			assert.Is(r.T, r.write(at, at+3, []string{"", "other"}[step%2]), nil)
		}
		assert.Equal(r.T, audit.Tally, r.Meta().Tally)
	})
}

func TestADamagedRecordIsNeverReturned(t *testing.T) {
	onEngines(t, func(r *rig) {
		assert.Is(r.T, r.write(0, 1, "value"), nil)
		flipped := assert.Must(r.Get(r.Context(), key(0)))(r.T)
		flipped[0] ^= 1
		for _, damaged := range [][]byte{flipped, {}} {
			assert.Is(r.T, r.backend.Apply(r.Context(), []backend.Op{{Key: key(0), Value: damaged}}), nil)
			assert.Is(r.T, assert.ErrorOf(r.Get(r.Context(), key(0))), backend.ErrCorrupt, "bucket 7")
			changes, noticed, err := r.Changes(r.Context(), []backend.Op{{Key: key(0)}}, nil)
			assert.Is(r.T, err, nil)
			assert.Equal(r.T, noticed && len(changes) == 1, true)
		}
		assert.Is(r.T, assert.ErrorOf(r.Get(r.Context(), key(1))), backend.ErrNotFound)
	})
}

func TestInitKeepsItsTagAndRefusesABackendWithData(t *testing.T) {
	onEngines(t, func(r *rig) {
		tag, known := r.reopened().Tag()
		assert.Equal(r.T, tag == "tag" && known, true)
		assert.Is(r.T, r.write(0, 1, "v"), nil)
		assert.Is(r.T, r.reopened().Init(r.Context(), bucket.Header{}, false, ""), backend.ErrExist)
		r.holds(1)
	})
	empty := assert.Must(memory.New().Create(t.Context(), "here", backend.Config{}))(t)
	assert.Is(t, bucket.New(empty, 0, "here").Refresh(t.Context()), bucket.ErrNoMeta)
}

func TestTheBoundsOfAStepsCopiesSurviveHoweverLongItsKeys(t *testing.T) {
	onEngines(t, func(r *rig) {
		first, last := record.Key(0, bytes.Repeat([]byte("a"), 300)), record.Key(0, bytes.Repeat([]byte("c"), 300))
		assert.Is(r.T, r.Commit(r.Context(), 1, nil, func(m *bucket.Meta, _ []bucket.Change) {
			m.Ordered, m.Cursor = true, []byte("cursor")
			m.NoteCopies(3, first, last)
		}), nil)
		meta := r.reopened().Meta()
		copied := meta.Copied()
		assert.Equal(r.T, copied.Contains(first) && copied.Contains(last) && !copied.Contains(record.Key(0, []byte("d"))), true)
		assert.Equal(r.T, string(meta.Cursor), "cursor")
	})
}

func TestAnotherWritersCommitIsNoticed(t *testing.T) {
	onEngines(t, func(r *rig) {
		assert.Is(r.T, r.CheckMeta(r.Context()), nil)
		assert.Is(r.T, r.reopened().Commit(r.Context(), 1, nil, nil), nil)
		assert.Is(r.T, r.CheckMeta(r.Context()), bucket.ErrForeign)
	})
}

func TestABucketDoesWithoutWhatItsEngineLacks(t *testing.T) {
	onEngines(t, func(r *rig) {
		reusable, reserve := r.Room(r.Context())
		assert.Equal(r.T, reusable+reserve, 0)
		assert.Equal(r.T, r.HasCursor() || r.CanFit() || r.Shared(), false)
		assert.Equal(r.T, r.Fit(r.Context(), make([]backend.Op, 3), 0), 3)
		assert.Is(r.T, r.Reclaim(r.Context()), nil)
		assert.Is(r.T, r.CheckFiles(r.Context()), nil)
	})
}

// fenced is a backend that must be fenced, and careless is a wrapper that does not pass that on.
type (
	fenced   struct{ backend.Backend }
	careless struct{ backend.Backend }
)

func (fenced) Fence(context.Context, uint64) error  { return nil }
func (c careless) Unwrap() backend.Backend          { return c.Backend }
func (careless) Capabilities() backend.Capabilities { return backend.Capabilities{} }

func TestAWrapperThatDropsACapabilityIsRefused(t *testing.T) {
	ctx := t.Context()
	inner := assert.Must(memory.New().Create(ctx, "here", backend.Config{}))(t)
	assert.Is(t, bucket.New(careless{inner}, 0, "here").Init(ctx, bucket.Header{}, false, ""), nil)
	for _, b := range []backend.Backend{careless{fenced{inner}}, careless{careless{fenced{inner}}}} {
		assert.Says(t, bucket.New(b, 0, "here").Refresh(ctx), "drops Fencer")
		assert.Says(t, bucket.New(b, 0, "here").Init(ctx, bucket.Header{}, false, ""), "drops Fencer")
	}
}
