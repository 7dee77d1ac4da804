package home

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A lessor is a server that grants a lease, and answers each renewal as it is told to.
type lessor struct {
	backend.Server // nil, for the methods that a lease never calls
	answer         atomic.Pointer[error]
}

func (l *lessor) Acquire(context.Context, string, time.Duration) (backend.Lease, error) {
	return l, nil
}
func (l *lessor) Renew(context.Context) error { return *l.answer.Load() }
func (*lessor) Release(context.Context) error { return nil }
func (*lessor) Term() uint64                  { return 1 }

func TestALeaseEndsBeforeTheServersAndResumesUnlessItIsTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ttl = 10 * time.Second
		server := new(lessor)
		answerFor := func(d time.Duration, answer error) {
			server.answer.Store(&answer)
			time.Sleep(d)
			synctest.Wait()
		}
		l := assert.Must(acquire(ctx, server, "", ttl))(t)
		defer func() { is(t, l.release(), nil) }()
		answerFor(3*ttl, nil)
		is(t, l.valid(), nil)
		answerFor(ttl*95/100, errors.New("no route"))
		is(t, l.valid(), backend.ErrNotOwner, "run out", "no route")
		answerFor(ttl, nil)
		is(t, l.valid(), nil)
		answerFor(ttl, backend.ErrNotOwner)
		answerFor(ttl, nil)
		is(t, l.valid(), backend.ErrNotOwner, "taken the store over")
	})
}

func TestAStandbyWaitsOnlyForAnOwnerOrAServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answers := []error{backend.ErrLocked, backend.ErrUnavailable, backend.ErrNotOwner, backend.ErrCorrupt}
		is(t, StandBy(ctx, nil, "folder", func() (err error) {
			err, answers = answers[0], answers[1:]
			return err
		}), backend.ErrCorrupt)

		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		err := StandBy(brief, nil, "folder", func() error { return backend.ErrLocked })
		is(t, err, context.DeadlineExceeded)
		is(t, err, backend.ErrLocked)
	})
}
