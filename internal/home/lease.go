package home

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
)

// A lease renews itself, and knows by the local clock how long it is good for.
type lease struct {
	backend.Lease
	ttl     time.Duration
	expires atomic.Pointer[time.Time]
	lost    atomic.Bool
	failure atomic.Pointer[error] // why the last renewal failed, if it did
	stop    context.CancelFunc
	stopped chan struct{}
}

func acquire(ctx context.Context, driver backend.Server, location string, ttl time.Duration) (*lease, error) {
	asked := time.Now()
	granted, err := driver.Acquire(ctx, location, ttl)
	if err != nil {
		return nil, err
	}
	l := &lease{Lease: granted, ttl: ttl, stopped: make(chan struct{})}
	l.extend(asked)
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	go l.keep(ctx)
	return l, nil
}

// extend counts from before the request was sent, and gives a tenth away for
// clocks that run at different speeds. So the lease ends here before it does on the server.
func (l *lease) extend(asked time.Time) { l.expires.Store(new(asked.Add(l.ttl * 9 / 10))) }

func (l *lease) keep(ctx context.Context) {
	defer close(l.stopped)
	for pause := l.ttl / 10; !l.lost.Load(); {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		asked := time.Now()
		attempt, cancel := context.WithTimeout(ctx, l.ttl/3)
		err := l.Renew(attempt)
		cancel()
		// After a slow try the next follows at once, so that the owner is ahead of any standby when the server is back.
		pause = l.ttl/10 - time.Since(asked)
		if err == nil {
			l.extend(asked)
			l.failure.Store(nil)
		} else {
			l.failure.Store(&err)
		}
		l.lost.Store(errors.Is(err, backend.ErrNotOwner))
	}
}

func (l *lease) valid() error {
	if l.lost.Load() {
		return fmt.Errorf("%w: another process has taken the store over; close it and open it as a standby", backend.ErrNotOwner)
	}
	// The monotonic clock stands still while a machine sleeps, and the wall clock can be set back.
	now, expires := time.Now(), *l.expires.Load()
	if now.After(expires) || now.Round(0).After(expires.Round(0)) {
		err := fmt.Errorf("%w: the lease has run out; the store answers again if it can be renewed", backend.ErrNotOwner)
		if failure := l.failure.Load(); failure != nil {
			err = fmt.Errorf("%w; the last renewal failed: %s", err, (*failure).Error())
		}
		return err
	}
	return nil
}

func (l *lease) release() error {
	l.stop()
	<-l.stopped
	ctx, cancel := context.WithTimeout(context.Background(), l.ttl)
	defer cancel()
	return l.Release(ctx)
}
