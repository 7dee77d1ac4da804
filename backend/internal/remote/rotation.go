package remote

import (
	"context"
	"errors"
	"sync"
	"time"
)

// A Rotation keeps a client on one of a server's hosts until that host fails or
// goes silent, and then moves it to the next. So a host that hangs costs one wait,
// and not a share of all calls.
type Rotation struct {
	silence time.Duration
	moveTo  func(turn int)

	mu         sync.Mutex
	turn       int
	answered   time.Time // when the host last answered
	unanswered time.Time // when the first call since then began, once one has run out of time
}

// NewRotation returns a rotation for calls with a timeout. It calls moveTo with 1, 2
// and so on; the host to use is the one at that index, modulo their number.
func NewRotation(timeout time.Duration, moveTo func(turn int)) *Rotation {
	return &Rotation{silence: min(timeout/8, 250*time.Millisecond), moveTo: moveTo}
}

// Try makes one call, which reports whether its error is the fault of the host.
// A call that runs out of time counts against a host only if that has answered no
// other for a while, since the call may have been slow or its caller impatient.
func (r *Rotation) Try(ctx context.Context, call func() (hostFailed bool, err error)) error {
	r.mu.Lock()
	turn, began := r.turn, time.Now()
	r.mu.Unlock()
	failed, err := call()
	now := time.Now()
	// A client's own timer may fire just before the context's.
	deadline, bounded := ctx.Deadline()
	timedOut := err != nil && bounded && !now.Before(deadline)

	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case turn != r.turn:
		return err
	case timedOut:
		if r.unanswered.IsZero() {
			r.unanswered = began
		}
		failed = min(now.Sub(r.unanswered), now.Sub(r.answered)) >= r.silence
	case errors.Is(ctx.Err(), context.Canceled):
		return err
	case !failed:
		r.answered, r.unanswered = now, time.Time{}
	}
	if failed {
		r.turn, r.unanswered = turn+1, time.Time{}
		r.moveTo(r.turn)
	}
	return err
}

// ConnectTimeout returns how long one of several hosts may take to accept a login.
func (c Caller) ConnectTimeout() time.Duration { return max(c.Timeout/4, 2*time.Second) }
