package store_test

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
)

// peak returns the highest reading of a gauge while work runs.
func peak(gauge func() uint64, work func()) (highest uint64) {
	runtime.GC()
	done := make(chan struct{})
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for {
			highest = max(highest, gauge())
			select {
			case <-done:
				return
			case <-time.After(5 * time.Millisecond):
			}
		}
	})
	work()
	close(done)
	sampler.Wait()
	return highest
}

func liveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func anonymous() (bytes uint64) {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, _ = fmt.Sscan(rest, &bytes) // the tests notice a reading of 0
	return bytes << 10
}

func loadMany(t *testing.T, s *store.Store, n int) {
	value := make([]byte, 256)
	must(s.Load(ctx, func(yield func(store.Entry, error) bool) {
		for i := 0; i < n && yield(store.Entry{Key: fmt.Appendf(nil, "%016d", i), Value: value}, nil); i++ {
		}
	}))(t)
	is(t, s.Checkpoint(ctx), nil)
}

func count(t *testing.T, s *store.Store, order store.Order) (n int) {
	for _, err := range s.Scan(ctx, store.Range{Order: order}) {
		is(t, err, nil)
		n++
	}
	return n
}

func TestTenTimesTheKeysTakeNoMoreHeap(t *testing.T) {
	effort.Slow(t)
	small, o, slack := 6000, store.Options{Window: 3, Tokens: 64, Memory: 2 << 20}, uint64(8<<20)
	if *soak {
		small, o, slack = 1_000_000, store.Options{Window: 3}, 24<<20
	}
	heaps := map[string][]uint64{}
	for _, n := range []int{small, 10 * small} {
		dir := t.TempDir()
		s := open(t, dir, &o)
		measure := func(name string, work func()) { heaps[name] = append(heaps[name], peak(liveHeap, work)) }
		measure("write", func() { loadMany(t, s, n) })
		measure("move", func() { must(s.Spread(ctx, nil))(t) })
		// bbolt keeps a list of its free pages in the heap, until a compaction drops them.
		spread := peak(liveHeap, func() {})
		must(s.Compact(ctx, nil, nil))(t)
		t.Logf("at rest with %d keys: %d MiB after the spread, %d MiB after a compaction", n, spread>>20, peak(liveHeap, func() {})>>20)
		measure("scan", func() { equal(t, count(t, s, store.StorageOrder), n) })
		measure("scan in key order", func() { equal(t, count(t, s, store.KeyOrder), n) })
		measure("verify", func() { must(s.Verify(ctx))(t) })
		is(t, errors.Join(s.Close(), os.RemoveAll(dir)), nil)
	}
	for name, heap := range heaps {
		t.Logf("%s: %d MiB at %d keys, %d MiB at %d", name, heap[0]>>20, small, heap[1]>>20, 10*small)
		if heap[1] > heap[0]*5/4+slack {
			t.Errorf("the heap grows with the data")
		}
	}
}

func TestSixtyFourBucketsStayUnderOneGiB(t *testing.T) {
	effort.Slow(t)
	n := 5000
	if *soak {
		n = 2_000_000
	}
	for _, engine := range diskEngines {
		t.Run(engine, func(t *testing.T) {
			debug.FreeOSMemory()
			before, dir := anonymous(), t.TempDir()
			highest := peak(anonymous, func() {
				s := open(t, dir, &store.Options{Engine: engine, Buckets: 64, Window: 24})
				loadMany(t, s, n)
				var writer sync.WaitGroup
				writer.Go(func() { loadMany(t, s, n) })
				must(s.Spread(ctx, nil))(t)
				writer.Wait()
				must(s.Verify(ctx))(t)
				is(t, errors.Join(s.Close(), os.RemoveAll(dir)), nil)
			})
			t.Logf("%s: %d MiB, from %d MiB", engine, highest>>20, before>>20)
			if highest == 0 || highest-before > 1<<30 {
				t.Fail()
			}
		})
	}
}
