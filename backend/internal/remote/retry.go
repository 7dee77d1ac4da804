// Package remote is what the engines on servers share: retries, shared
// connections, the choice of a host, paged scans, and the rules that settle a commit
// in doubt and expose a server that has gone back in time.
package remote

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/backend"
)

// A Caller makes calls to one server.
type Caller struct {
	// Timeout bounds a call, with all of its tries.
	Timeout time.Duration
	// Classify says whether a failure may pass, and wraps it in the errors of package backend.
	Classify func(error) (passing bool, wrapped error)
}

// TakeTimeout removes the parameter "timeout" from a URL's query, and returns its value.
func TakeTimeout(query url.Values) (time.Duration, error) {
	if !query.Has("timeout") {
		return 10 * time.Second, nil
	}
	timeout, err := time.ParseDuration(query.Get("timeout"))
	if query.Del("timeout"); err != nil || timeout <= 0 {
		return 0, errors.New("the URL's timeout is not valid: write it as timeout=10s")
	}
	return timeout, nil
}

// Do tries call until it succeeds, fails for good or runs out of time. So call
// must be safe to repeat. A server that has gone silent costs the first try a
// quarter of the time; the second has the rest, in case it is merely slow.
func (c Caller) Do(ctx context.Context, call func(context.Context) error) error {
	pauses := backoff.ExponentialBackOff{InitialInterval: 20 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 500 * time.Millisecond}
	deadline, patience := time.Now().Add(c.Timeout), c.Timeout/4
	var last error
	for ctx.Err() == nil {
		try, cancel := context.WithTimeout(ctx, min(patience, time.Until(deadline)))
		err := call(try)
		timedOut := try.Err() != nil
		cancel()
		if err == nil {
			return nil
		}
		var final finalError
		if errors.As(err, &final) {
			return final.error
		}
		passing, err := c.Classify(err)
		if !passing && !timedOut {
			return err
		}
		if timedOut {
			patience = c.Timeout
		}
		if last == nil || !timedOut { // a refusal says more than a timeout
			last = err
		}
		pause := pauses.NextBackOff()
		if ctx.Err() == nil && time.Until(deadline) <= pause {
			return fmt.Errorf("%w for %v: %s", backend.ErrUnavailable, c.Timeout, last.Error())
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	if last != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("%w (%w): %s", backend.ErrUnavailable, ctx.Err(), last.Error())
	}
	if last != nil && !errors.Is(last, context.Canceled) {
		return fmt.Errorf("%w: %s", ctx.Err(), last.Error())
	}
	return ctx.Err()
}

type finalError struct{ error }

// Final makes [Caller.Do] return err as it is, without another try.
func Final(err error) error {
	if err == nil {
		return nil
	}
	return finalError{err}
}
