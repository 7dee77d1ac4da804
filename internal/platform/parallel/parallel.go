// Package parallel shares work among a few goroutines.
package parallel

import (
	"runtime"

	"golang.org/x/sync/errgroup"
)

// Workers returns how many goroutines share a task. In a hurry that is more than
// there are processors, so that some compute while others sync. Otherwise it
// leaves processors free for reads and writes.
func Workers(hurry bool) int {
	if hurry {
		return min(2*runtime.GOMAXPROCS(0), 8)
	}
	return min(max(runtime.GOMAXPROCS(0)/2, 1), 4)
}

// Each calls work for each item, several at a time, and returns the first error.
// All calls run, whatever fails.
func Each[T any](items []T, work func(T) error) error {
	return EachBy(Workers(true), items, work)
}

// EachBy is Each with at most limit calls at a time.
func EachBy[T any](limit int, items []T, work func(T) error) error {
	if len(items) == 1 {
		return work(items[0])
	}
	var group errgroup.Group
	group.SetLimit(limit)
	for _, item := range items {
		group.Go(func() error { return work(item) })
	}
	return group.Wait()
}
