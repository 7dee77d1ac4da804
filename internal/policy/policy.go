// Package policy carries out a [rebalance.Policy]. A [Runner] looks at the store a few
// times a second, and each look goes the same way:
//
//  1. If a move is unfinished, the runner continues it if it is its own, and otherwise
//     waits. It also waits while a bucket is missing, and for a while after an operator has
//     stopped or aborted a move, and after a failure.
//  2. It reads the buckets' sizes (usage.go). Only for a bucket that is nearly at the
//     limit does it count the labels, to tell whether one of them is the cause.
//  3. [rebalance.Policy.Decide] picks a move or none, and the ordinary mover runs it. The
//     mover refuses it if an operator has come first, or a disk lacks the room.
//
// What must outlast a crash is in the manifest: that the unfinished move is the policy's,
// when the last abort ended, and how many buckets the policy has added. All else is worked
// out again, and leads to the same decision on the same data.
package policy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/rebalance"
)

const (
	// The time between two looks is ten times what the last took, within these bounds.
	minInterval, maxInterval = 250 * time.Millisecond, 10 * time.Second
	// pause is how long an operator's stop or abort holds the policy back.
	pause = 15 * time.Minute
	// The wait after a failure doubles, within these bounds.
	minBackoff, maxBackoff = 2 * time.Second, 10 * time.Minute
)

// Check returns an error unless a policy is usable.
func Check(p rebalance.Policy) error {
	if p.MaxBucketBytes <= 0 {
		return fmt.Errorf("a policy with a MaxBucketBytes of %d: give the size that a bucket should stay under", p.MaxBucketBytes)
	}
	if p.Rate < 0 {
		return fmt.Errorf("a policy with a Rate of %d: give bytes a second, or 0 for no limit", p.Rate)
	}
	return nil
}

// A Runner is the policy of one store. Status may be called at any time.
type Runner struct {
	policy rebalance.Policy
	store  Store
	logger *slog.Logger
	now    func() time.Time
	// choose decides on a store that has no unfinished move.
	choose func(context.Context, State) (rebalance.Decision, error)
	shown  atomic.Pointer[rebalance.PolicyStatus]

	// The rest belongs to the goroutine of Run.
	status  rebalance.PolicyStatus
	gauge   gauge
	retries backoff.ExponentialBackOff
	hold    hold
}

// A hold keeps the policy from acting on one state of the store, until a time.
type hold struct {
	at     epoch
	until  time.Time
	state  rebalance.PolicyState
	reason string
}

// An epoch changes whenever a move begins or ends.
type epoch struct {
	moves      uint64
	unfinished bool
}

func epochOf(m *manifest.Manifest) epoch { return epoch{m.Moves, m.Move != nil} }

// New returns the runner of a policy that Check accepts.
func New(p rebalance.Policy, store Store, logger *slog.Logger) *Runner {
	r := &Runner{policy: p, store: store, logger: logger, now: time.Now, gauge: gauge{policy: p, store: store}}
	r.retries = backoff.ExponentialBackOff{InitialInterval: minBackoff, Multiplier: 2, MaxInterval: maxBackoff}
	r.status = rebalance.PolicyStatus{Policy: p, State: rebalance.PolicyIdle, Reason: "it has not looked at the store yet"}
	r.choose = r.byUsage
	r.shown.Store(new(r.status))
	return r
}

// Status says what the policy is doing.
func (r *Runner) Status() rebalance.PolicyStatus { return *r.shown.Load() }

// Run carries out the policy until ctx is done. A move that is under way then stays unfinished.
func (r *Runner) Run(ctx context.Context) {
	for ctx.Err() == nil {
		start := time.Now()
		if r.look(ctx) {
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(min(max(10*time.Since(start), minInterval), maxInterval)):
		}
	}
}

// look makes one decision and carries it out. It reports whether a move has succeeded.
func (r *Runner) look(ctx context.Context) (moved bool) {
	state, err := r.store.State(ctx)
	if err != nil {
		return false // the store is closing
	}
	m := state.Manifest
	if h, held := r.held(state); held {
		r.show(h.state, h.reason, h.until)
		return false
	}
	decision, err := r.decide(ctx, state)
	if err == nil && decision.Move.Kind == "" {
		r.retries.Reset()
		r.show(rebalance.PolicyIdle, decision.Reason, time.Time{})
		return false
	}
	if err == nil {
		err = r.move(ctx, m, decision)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, mover.ErrOutdated) {
		r.holdAfter(ctx, err)
	}
	return err == nil
}

// held returns what keeps the policy from acting now, if anything does.
func (r *Runner) held(state State) (hold, bool) {
	m, now := state.Manifest, r.now()
	// That is no failure to back off from: the policy should go on as soon as the bucket is back.
	if state.Immovable != nil {
		return hold{state: rebalance.PolicyPaused, reason: state.Immovable.Error()}, true
	}
	// A clock that was set back must not lengthen the pause.
	if aborted := time.Unix(m.Aborted, 0); m.Move == nil && now.Sub(aborted).Abs() < pause {
		return hold{state: rebalance.PolicyPaused, reason: "an operator has aborted a move", until: aborted.Add(pause)}, true
	}
	if m.Move != nil && m.Move.Policy == nil {
		return hold{state: rebalance.PolicyPaused, reason: fmt.Sprintf("an operator's move is unfinished: %s", m.Move.Request)}, true
	}
	return r.hold, r.hold.at == epochOf(m) && now.Before(r.hold.until)
}

func (r *Runner) decide(ctx context.Context, state State) (rebalance.Decision, error) {
	if state.Manifest.Move != nil {
		return rebalance.Decision{Move: rebalance.Move{Kind: rebalance.Resume}, Reason: "it has begun this move earlier"}, nil
	}
	return r.choose(ctx, state)
}

func (r *Runner) byUsage(ctx context.Context, state State) (rebalance.Decision, error) {
	usage, err := r.gauge.read(ctx, state)
	if err != nil {
		return rebalance.Decision{}, fmt.Errorf("measure the buckets: %w", err)
	}
	if oversized := r.gauge.oversized; oversized != r.status.Oversized {
		if r.status.Oversized = oversized; oversized != "" {
			r.logger.Warn("ringshard: a part is over the policy's limit alone, and no move can split it", "parts", oversized)
		}
	}
	return r.policy.Decide(usage), nil
}

func (r *Runner) move(ctx context.Context, m *manifest.Manifest, d rebalance.Decision) error {
	request := mover.Request{
		Move: d.Move, Options: rebalance.Options{Rate: cmp.Or(r.policy.Rate, rebalance.Unlimited), Weights: d.Weights},
		Mandate: &mover.Mandate{Policy: r.policy, Seen: m},
	}
	name := d.Move
	if m.Move != nil {
		// The move keeps a rate that an operator has given it, unless the policy's own has changed.
		if name = m.Move.Request; m.Move.Policy.Rate == r.policy.Rate {
			request.Rate = 0
		}
	}
	what := fmt.Sprintf("%s, because %s", name, d.Reason)
	r.show(rebalance.PolicyMoving, what, time.Time{})
	report, err := r.store.Move(ctx, request)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	r.retries.Reset()
	if name.Kind == rebalance.Balance {
		r.gauge.justBalanced = true
	}
	if name.Kind != rebalance.Balance || report.Keys > 0 {
		r.status.Moves, r.status.Last = r.status.Moves+1, what
	}
	return nil
}

// holdAfter holds the policy back after a move or a measurement has ended early.
func (r *Runner) holdAfter(ctx context.Context, cause error) {
	state, err := r.store.State(ctx) // the move may have begun
	if err != nil {
		return
	}
	if errors.Is(cause, rebalance.ErrStopped) {
		r.hold = hold{epochOf(state.Manifest), r.now().Add(pause), rebalance.PolicyPaused, "an operator has stopped its move"}
	} else {
		r.status.Failures++
		r.hold = hold{epochOf(state.Manifest), r.now().Add(r.retries.NextBackOff()), rebalance.PolicyFailing, cause.Error()}
	}
	r.show(r.hold.state, r.hold.reason, r.hold.until)
}

var digits = regexp.MustCompile(`[0-9]+`)

// show publishes the status, and logs it if it is news.
func (r *Runner) show(state rebalance.PolicyState, reason string, until time.Time) {
	news := state != r.status.State || reason != r.status.Reason
	if state == rebalance.PolicyIdle && r.status.State == state { // the sizes in its reason change with every write
		news = digits.ReplaceAllString(reason, "") != digits.ReplaceAllString(r.status.Reason, "")
	}
	r.status.State, r.status.Reason, r.status.Until = state, reason, until
	r.shown.Store(new(r.status))
	if !news {
		return
	}
	level, details := slog.LevelInfo, []any{"reason", reason}
	if state == rebalance.PolicyFailing {
		level = slog.LevelError
	}
	if !until.IsZero() {
		details = append(details, "until", until)
	}
	r.logger.Log(context.Background(), level, "ringshard: the policy is "+string(state), details...)
}
