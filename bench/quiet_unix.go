//go:build unix

package main

import (
	"syscall"
	"time"
)

// processorTime returns what the process has used.
func processorTime() time.Duration {
	var r syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &r) // a failure reads as idle
	return time.Duration(r.Utime.Nano() + r.Stime.Nano())
}

// awaitQuiet waits a while for the process to go idle, so that one subject's
// compactions do not run in another's time.
func awaitQuiet() {
	const window = 20 * time.Millisecond
	for range 500 {
		before := processorTime()
		if time.Sleep(window); processorTime()-before < window/4 {
			return
		}
	}
}
