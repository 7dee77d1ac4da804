// Package assert holds the assertions that the tests share.
package assert

import (
	"errors"
	"strings"
)

// T is a *testing.T, or a property-based test's stand-in for one.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Is ends the test unless err is want, and says all of texts.
func Is(t T, err, want error, texts ...string) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
	Says(t, err, texts...)
}

// Says ends the test unless err says all of texts.
func Says(t T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Fatalf("got error %v, want one that says %q", err, text)
		}
	}
}

// Equal ends the test unless got is want.
func Equal[V comparable](t T, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// Must takes the results of a call, and gives its value or ends the test.
func Must[V any](value V, err error) func(T) V {
	return func(t T) V {
		t.Helper()
		Is(t, err, nil)
		return value
	}
}

// ErrorOf takes the results of a call, and returns its error.
func ErrorOf[V any](_ V, err error) error { return err }
