package backendtest

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
)

func openNeverCreates(s *subject) {
	absent := func() {
		for _, c := range []backend.Config{{}, {ReadOnly: true}, {}} {
			_, err := s.driver.Open(s.Context(), s.location, c)
			s.is(err, backend.ErrNotExist)
		}
		s.is(s.driver.Remove(s.Context(), s.location), nil)
	}
	absent()
	b := s.create()
	s.is(s.put(b, "k", "v"), nil)
	s.is(b.Close(), nil)
	s.is(s.driver.Remove(s.Context(), s.location), nil)
	absent()
	s.holds(s.create(), "k", nil)
}

func createNeverOverwrites(s *subject) {
	b := s.create()
	s.is(s.put(b, "k", "v"), nil)
	s.is(b.Close(), nil)
	_, err := s.driver.Create(s.Context(), s.location, backend.Config{})
	s.is(err, backend.ErrExist)
	s.holds(s.reopen(b, backend.Config{}), "k", []byte("v"))
}

func readOnlyRefusesWrites(s *subject) {
	b := s.create()
	s.is(s.put(b, "k", "v"), nil)
	b = s.reopen(b, backend.Config{ReadOnly: true})
	s.is(s.put(b, "k", "w"), backend.ErrReadOnly)
	s.holds(b, "k", []byte("v"))
}

// An embedded engine locks a second opener out. A server fences the first.
func oneWriterAtATime(s *subject) {
	first := s.create()
	second, err := s.driver.Open(s.Context(), s.location, backend.Config{})
	former := backend.CapabilitiesOf(first).Fencer
	if former == nil {
		s.is(err, backend.ErrLocked)
		return
	}
	s.keep(second, err)
	s.is(former.Fence(s.Context(), 1), nil)
	s.is(s.put(first, "k", "first"), nil)
	s.is(backend.CapabilitiesOf(second).Fencer.Fence(s.Context(), 2), nil)
	s.is(s.put(first, "k", "late"), backend.ErrNotOwner)
	s.is(former.Fence(s.Context(), 1), backend.ErrNotOwner)
	s.is(s.put(second, "other", "second"), nil)
	s.is(s.put(first, "k", "later"), backend.ErrNotOwner)
	s.holds(second, "k", []byte("first"))
}

func oneLeaseAtATime(s *subject) {
	s.create()
	acquire := func(ttl time.Duration) (backend.Lease, error) {
		return s.driver.(backend.Server).Acquire(s.Context(), s.location, ttl)
	}
	first, err := acquire(time.Hour)
	s.is(err, nil)
	_, err = acquire(time.Hour)
	s.is(err, backend.ErrLocked)
	s.is(first.Renew(s.Context()), nil)
	s.is(first.Release(s.Context()), nil)

	silent, err := acquire(time.Second)
	s.is(err, nil)
	next, err := acquire(time.Hour)
	for deadline := time.Now().Add(time.Minute); errors.Is(err, backend.ErrLocked) && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
		next, err = acquire(time.Hour)
	}
	s.is(err, nil)
	if first.Term() >= silent.Term() || silent.Term() >= next.Term() {
		s.Errorf("the terms %d, %d and %d do not rise", first.Term(), silent.Term(), next.Term())
	}
	s.is(silent.Renew(s.Context()), backend.ErrNotOwner)
	s.is(silent.Release(s.Context()), nil)
	_, err = acquire(time.Hour)
	s.is(err, backend.ErrLocked)
	s.is(next.Release(s.Context()), nil)
}

func closeMayRaceOtherCalls(s *subject) {
	b := s.create()
	s.is(s.put(b, "k", "v"), nil)
	var started, finished sync.WaitGroup
	for _, call := range []func() error{
		func() error { _, err := b.Get(s.Context(), []byte("k")); return err },
		func() error { return b.Scan(s.Context(), backend.Range{}, func(_, _ []byte) bool { return true }) },
		func() error { return s.put(b, "k", "v") },
	} {
		started.Add(1)
		finished.Go(func() {
			err := call()
			started.Done()
			for err == nil {
				err = call()
			}
			if !errors.Is(err, backend.ErrClosed) {
				s.Errorf("got %v, want ErrClosed", err)
			}
		})
	}
	started.Wait()
	s.is(b.Close(), nil)
	finished.Wait()
}

func cancelledCallsDoNothing(s *subject) {
	b := s.create()
	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	s.is(b.Apply(ctx, []backend.Op{{Key: []byte("k"), Value: []byte("v")}}), context.Canceled)
	s.holds(b, "k", nil)
	s.is(s.put(b, "k", "v"), nil)
}
