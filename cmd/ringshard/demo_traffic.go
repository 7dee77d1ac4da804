package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/store"
)

type file struct {
	path string
	key  []byte
	sum  uint64
}

// traffic is the demo's readers and writers.
type traffic struct {
	files   []file
	writers [2]map[string][]byte // the last value that each has written to each of its keys
}

// served is what the traffic did during one move.
type served struct {
	Reads        int64         `json:"reads"`
	Writes       int64         `json:"writes"`
	SlowestRead  time.Duration `json:"slowest_read_ns"`
	SlowestWrite time.Duration `json:"slowest_write_ns"`
}

// during keeps the traffic up while work runs.
func (t *traffic) during(ctx context.Context, s *store.Store, work func() error) (served, error) {
	const pause = 200 * time.Microsecond
	var total served
	var mu sync.Mutex
	var group errgroup.Group
	done := make(chan struct{})
	repeat := func(count *int64, slowest *time.Duration, call func() error) {
		group.Go(func() error {
			for {
				start := time.Now()
				if err := call(); err != nil {
					return err
				}
				mu.Lock()
				*count, *slowest = *count+1, max(*slowest, time.Since(start))
				mu.Unlock()
				select {
				case <-done:
					return nil
				case <-time.After(pause):
				}
			}
		})
	}
	for i := range t.writers {
		repeat(&total.Reads, &total.SlowestRead, func() error { return t.read(ctx, s) })
		repeat(&total.Writes, &total.SlowestWrite, func() error { return t.write(ctx, s, i) })
	}
	err := work()
	close(done)
	if failure := group.Wait(); ctx.Err() == nil {
		err = errors.Join(err, failure)
	}
	return total, err
}

func (t *traffic) read(ctx context.Context, s *store.Store) error {
	f := t.files[rand.N(len(t.files))]
	value, err := s.Get(ctx, f.key)
	if err == nil && xxhash.Sum64(value) != f.sum {
		err = errMismatch
	}
	if err != nil {
		return fmt.Errorf("a live read of %q: %w", f.key, err)
	}
	return nil
}

func (t *traffic) write(ctx context.Context, s *store.Store, writer int) error {
	// No file's key starts with a slash.
	key, value := fmt.Sprintf("/live/%d/%d", writer, rand.N(250)), fmt.Append(nil, rand.Uint64())
	if t.writers[writer] == nil {
		t.writers[writer] = map[string][]byte{}
	}
	t.writers[writer][key] = value
	return s.Put(ctx, []byte(key), value)
}

func (t *traffic) written() map[string][]byte {
	all := map[string][]byte{}
	for _, w := range t.writers {
		maps.Copy(all, w)
	}
	return all
}
