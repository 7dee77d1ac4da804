package policy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

// A fake is a store of numbers, with a clock that only the test moves.
type fake struct {
	*testing.T
	*Runner
	state  State
	time   time.Time
	log    bytes.Buffer
	asked  []mover.Request
	counts int
	fail   error // ends each move once it has begun
}

func newFake(t *testing.T, sizes ...int64) *fake {
	m := &manifest.Manifest{Shape: manifest.Shape{Tokens: 64}}
	m.Layout.Rule = layout.Modulo
	f := &fake{T: t, state: State{Manifest: m, Bytes: sizes}, time: time.Unix(1e9, 0)}
	f.reopen(rebalance.Policy{MaxBucketBytes: 1000, Rate: 7})
	return f
}

func (f *fake) reopen(p rebalance.Policy) {
	f.Runner = New(p, f, slog.New(slog.NewTextHandler(&f.log, nil)))
	f.now = func() time.Time { return f.time }
}

func (f *fake) change(change func(*manifest.Manifest)) {
	f.state.Manifest = f.state.Manifest.Clone()
	change(f.state.Manifest)
}

func (f *fake) State(context.Context) (State, error) {
	state := f.state
	state.Bytes = slices.Clone(state.Bytes)
	return state, nil
}

func (f *fake) CatchUp(context.Context) {
	f.state.Bytes[0], f.state.Backlog = f.state.Bytes[0]+f.state.Backlog, 0
}

func (f *fake) Count(context.Context, *manifest.Manifest, []int) (*mover.Census, error) {
	f.counts++
	return &mover.Census{}, nil
}

// Move resizes evenly. A balance finds nothing to do.
func (f *fake) Move(_ context.Context, r mover.Request) (rebalance.Report, error) {
	if f.asked = append(f.asked, r); r.Kind == rebalance.Balance {
		return rebalance.Report{}, nil
	}
	if r.Kind != rebalance.Resume {
		f.change(func(m *manifest.Manifest) {
			m.Moves, m.Move = m.Moves+1, &manifest.Move{Request: r.Move, Policy: &r.Mandate.Policy}
		})
	}
	if f.fail != nil {
		return rebalance.Report{}, f.fail
	}
	var total int64
	for _, size := range f.state.Bytes {
		total += size
	}
	n := f.state.Manifest.Move.Request.Buckets
	f.state.Bytes = slices.Repeat([]int64{total / int64(n)}, n)
	f.change(func(m *manifest.Manifest) { m.Move = nil })
	return rebalance.Report{Keys: 1}, nil
}

// after lets time pass, and checks the moves that the policy then asks for, and its state.
func (f *fake) after(d time.Duration, moves string, state rebalance.PolicyState, reason string) {
	f.Helper()
	f.time, f.asked = f.time.Add(d), nil
	for f.look(f.Context()) {
	}
	var names []string
	for _, r := range f.asked {
		names = append(names, r.String())
	}
	assert.Equal(f, strings.Join(names, ", "), moves)
	assert.Equal(f, f.Status().State, state)
	assert.Says(f, errors.New(f.Status().Reason), reason)
}

func TestItGrowsAtItsRateAndSaysWhy(t *testing.T) {
	f := newFake(t, 800, 800)
	f.after(0, "", rebalance.PolicyIdle, "until a bucket passes 900")
	f.state.Backlog = 150
	f.after(0, "resize to 4", rebalance.PolicyIdle, "until a bucket passes 900")
	assert.Equal(t, f.asked[0].Rate, 7)
	assert.Equal(t, f.Status().Last, "resize to 4, because a bucket holds 950 bytes, and the limit is 1000")
	f.after(time.Hour, "", rebalance.PolicyIdle, "")
	assert.Equal(t, fmt.Sprint(strings.Count(f.log.String(), "\n"), f.Status().Moves), "3 1")
	assert.Says(t, errors.New(f.log.String()), f.Status().Last)
}

func TestItReadsTheKeysAgainOnlyWhenTheDataHasChanged(t *testing.T) {
	f := newFake(t, 950, 0, 0)
	f.change(func(m *manifest.Manifest) { m.Shape.Tokens = 3 })
	f.after(0, "balance", rebalance.PolicyIdle, "no more buckets")
	f.state.Bytes[0] += 50
	f.after(time.Hour, "", rebalance.PolicyIdle, "no more buckets")
	assert.Equal(t, f.counts, 1)
	f.state.Bytes[0] += 200
	f.after(0, "balance", rebalance.PolicyIdle, "no more buckets")
	assert.Equal(t, fmt.Sprint(f.counts, f.Status().Moves), "2 0")
}

func TestItDecidesOnTheSizesThatTheBacklogLeaves(t *testing.T) {
	f := newFake(t, 0, 0, 0, 0, 0, 0)
	f.change(func(m *manifest.Manifest) { m.Added = 5 })
	f.state.Backlog = 800
	f.after(0, "resize to 2", rebalance.PolicyIdle, "") // and not to 1
}

func TestItWaitsForAMissingBucketAndGoesOnAtOnce(t *testing.T) {
	f := newFake(t, 2000, 0)
	f.state.Immovable = errors.New("bucket 1 is missing")
	f.after(time.Hour, "", rebalance.PolicyPaused, "bucket 1 is missing")
	f.state.Immovable = nil
	f.after(0, "resize to 4", rebalance.PolicyIdle, "")
	assert.Equal(t, f.Status().Failures, 0)
}

func TestAFailingMoveIsContinuedAfterEverLongerWaits(t *testing.T) {
	f := newFake(t, 2000)
	f.fail = backend.ErrNoSpace
	f.after(0, "resize to 4", rebalance.PolicyFailing, "resize to 4: out of space")
	for wait := minBackoff; wait < 4*maxBackoff; wait *= 2 {
		assert.Equal(t, f.Status().Until.Sub(f.time), min(wait, maxBackoff))
		f.after(min(wait, maxBackoff)-1, "", rebalance.PolicyFailing, "out of space")
		f.after(1, "resume", rebalance.PolicyFailing, "out of space")
	}
	f.fail = nil
	f.after(maxBackoff, "resume", rebalance.PolicyIdle, "")
	f.fail, f.state.Bytes = backend.ErrNoSpace, []int64{2000}
	f.after(0, "resize to 4", rebalance.PolicyFailing, "")
	assert.Equal(t, f.Status().Until.Sub(f.time), minBackoff)
}

func TestItYieldsToAnOperator(t *testing.T) {
	f := newFake(t, 2000)
	f.change(func(m *manifest.Manifest) { m.Move = &manifest.Move{Request: rebalance.Move{Kind: rebalance.Compact}} })
	f.after(time.Hour, "", rebalance.PolicyPaused, "compact")

	f.change(func(m *manifest.Manifest) { m.Move, m.Aborted = nil, f.time.Unix() })
	f.reopen(f.policy)
	f.after(pause-time.Second, "", rebalance.PolicyPaused, "aborted")

	f.fail = rebalance.ErrStopped
	f.after(time.Second, "resize to 4", rebalance.PolicyPaused, "stopped")
	f.fail = nil
	f.after(pause-time.Second, "", rebalance.PolicyPaused, "stopped")
	f.after(time.Second, "resume", rebalance.PolicyIdle, "")
	assert.Equal(t, f.Status().Failures, 0)
}

func TestAClockThatIsSetBackDoesNotPauseItForGood(t *testing.T) {
	f := newFake(t, 2000)
	f.change(func(m *manifest.Manifest) { m.Aborted = f.time.Add(24 * time.Hour).Unix() })
	f.after(0, "resize to 4", rebalance.PolicyIdle, "")
}

func TestItsMoveKeepsAnOperatorsRateUnlessThePolicysHasChanged(t *testing.T) {
	f := newFake(t, 2000)
	f.fail = backend.ErrUnavailable
	f.after(0, "resize to 4", rebalance.PolicyFailing, "")
	for rate, want := range map[int64]int64{7: 0, 9: 9, 0: rebalance.Unlimited} {
		f.reopen(rebalance.Policy{MaxBucketBytes: 1000, Rate: rate})
		f.after(0, "resume", rebalance.PolicyFailing, "")
		assert.Equal(t, f.asked[0].Rate, want)
	}
}
