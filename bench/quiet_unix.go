//go:build unix

package main

import (
	"syscall"
	"time"
)

// awaitQuiet waits a while for the process to go idle, so that one subject's
// compactions do not run in another's time.
func awaitQuiet() {
	const window = 20 * time.Millisecond
	used := func() time.Duration {
		var r syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &r) // a failure reads as idle
		return time.Duration(r.Utime.Nano() + r.Stime.Nano())
	}
	for range 500 {
		before := used()
		if time.Sleep(window); used()-before < window/4 {
			return
		}
	}
}
