// Package effort says how hard a run of the tests tries. There are three runs: the usual
// one, a quicker one with -short, and with -soak one that leaves out no fault.
package effort

import (
	"flag"
	"testing"
)

// Soak is set by -soak. Only a package whose tests import this one takes that flag.
var Soak = flag.Bool("soak", false, "run the long forms of the tests")

// Pick returns the value for this run.
func Pick[T any](short, usual, soak T) T {
	switch {
	case *Soak:
		return soak
	case testing.Short():
		return short
	}
	return usual
}

// Slow skips a test under -short. It is for one that has no quick form.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() && !*Soak {
		t.Skip("too slow for -short")
	}
}
