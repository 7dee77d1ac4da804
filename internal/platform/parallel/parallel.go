// Package parallel shares work among goroutines.
package parallel

import (
	"cmp"
	"runtime"
	"sync"
	"sync/atomic"
)

// Workers returns how many goroutines share the work on one disk or server. In a hurry that
// is more than there are processors, so that some compute while others sync. Otherwise it
// leaves processors free for reads and writes.
func Workers(hurry bool) int {
	if hurry {
		return min(2*runtime.GOMAXPROCS(0), 8)
	}
	return min(max(runtime.GOMAXPROCS(0)/2, 1), 4)
}

// Each calls work for each item, several at a time, and returns the error of the first
// item that has one. All calls run, whatever fails.
func Each[T any](items []T, work func(T) error) error {
	return EachBy(Workers(true), items, work)
}

// EachBy is Each with at most limit calls at a time.
func EachBy[T any](limit int, items []T, work func(T) error) error {
	return InLanes(limit, items, func(T) string { return "" }, work)
}

// InLanes is Each with at most limit calls at a time in each lane. A lane takes its items in
// order, and never waits for another. If only one call can run at a time, no goroutine is started.
func InLanes[T any](limit int, items []T, laneOf func(T) string, work func(T) error) error {
	if len(items) == 1 {
		return work(items[0])
	}
	lanes := map[string][]int{}
	for i, item := range items {
		name := laneOf(item)
		lanes[name] = append(lanes[name], i)
	}
	failures := make([]error, len(items))
	var running sync.WaitGroup
	for _, queue := range lanes {
		var taken atomic.Int64
		drain := func() {
			for n := int(taken.Add(1)); n <= len(queue); n = int(taken.Add(1)) {
				failures[queue[n-1]] = work(items[queue[n-1]])
			}
		}
		if len(lanes) == 1 && limit == 1 {
			drain()
			break
		}
		for range min(limit, len(queue)) {
			running.Go(drain)
		}
	}
	running.Wait()
	return cmp.Or(failures...)
}
