// Package backendtest checks that an engine keeps the contracts of package backend.
package backendtest

import (
	"bytes"
	"errors"
	"testing"

	"github.com/ringshard/ringshard/backend"
)

// Run tests the registered engine. Each call of location must return a new
// place where nothing exists yet. Each of the engine's [backend.Capabilities] is tested too.
func Run(t *testing.T, engine string, location func(*testing.T) string) {
	driver, err := backend.Lookup(engine)
	if err != nil {
		t.Fatal(err)
	}
	tests := map[string]func(*subject){
		"OpenNeverCreates":        openNeverCreates,
		"CreateNeverOverwrites":   createNeverOverwrites,
		"ReadOnlyRefusesWrites":   readOnlyRefusesWrites,
		"OneWriterAtATime":        oneWriterAtATime,
		"CloseMayRaceOtherCalls":  closeMayRaceOtherCalls,
		"AnyBytesAreKept":         anyBytesAreKept,
		"BehavesAsASortedMap":     behavesAsASortedMap,
		"LimitsAreTrue":           limitsAreTrue,
		"CommitsAreAtomic":        commitsAreAtomic,
		"CancelledCallsDoNothing": cancelledCallsDoNothing,
		"TraitsAreTrue":           func(s *subject) { traitsAreTrue(s, backend.TraitsOf(engine)) },
	}
	if _, ok := driver.(backend.Server); ok {
		tests["OneLeaseAtATime"] = oneLeaseAtATime
	}
	t.Run("Capabilities", func(t *testing.T) { runCapabilities(t, driver, location) })
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			s := &subject{T: t, driver: driver, location: location(t)}
			test(s)
		})
	}
}

type subject struct {
	*testing.T
	driver   backend.Driver
	location string
}

func (s *subject) is(err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Fatalf("got error %v, want %v", err, want)
	}
}

func (s *subject) keep(b backend.Backend, err error) backend.Backend {
	s.Helper()
	s.is(err, nil)
	s.Cleanup(func() { s.is(b.Close(), nil) })
	return b
}

func (s *subject) create() backend.Backend {
	s.Helper()
	return s.keep(s.driver.Create(s.Context(), s.location, backend.Config{}))
}

func (s *subject) reopen(b backend.Backend, c backend.Config) backend.Backend {
	s.Helper()
	s.is(b.Close(), nil)
	return s.keep(s.driver.Open(s.Context(), s.location, c))
}

func (s *subject) put(b backend.Backend, key, value string) error {
	return b.Apply(s.Context(), []backend.Op{{Key: []byte(key), Value: []byte(value)}})
}

// holds checks a key's value; nil means that it is absent.
func (s *subject) holds(b backend.Backend, key string, want []byte) {
	s.Helper()
	got, err := b.Get(s.Context(), []byte(key))
	if want == nil {
		s.is(err, backend.ErrNotFound)
		return
	}
	s.is(err, nil)
	if got == nil || !bytes.Equal(got, want) {
		s.Fatalf("key %.40q holds %.40q, want %.40q", key, got, want)
	}
	clear(got) // the caller owns it
}
