package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ringshard/ringshard/store"
)

// The experiment at real sizes: one life of a store, from its load to a resize with a cold cache.

func (b *bench) size(ctx context.Context) error {
	for range b.Runs {
		for _, open := range append(b.ours(""), b.pebble) {
			if err := b.life(ctx, open); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *bench) life(ctx context.Context, open opener) (err error) {
	s, err := open(ctx, b.data)
	if err != nil {
		return err
	}
	all := subjects{s}
	defer all.finish(ctx, &err)
	note := func(f figure, value float64) { b.results.add(f, s.name, s.engine != "", value) }

	entries := b.data.entries(false)
	seconds, err := timed(func() error { return errors.Join(s.load(ctx, entries), s.drain(ctx)) })
	if err != nil {
		return s.wrap(err)
	}
	note(figure{"SizeLoad", "Load and checkpoint, unsorted", "keys/s"}, float64(b.Keys)/seconds)
	if p, ok := s.database.(plainPebble); ok {
		p.settle(ctx)
	}

	timing := &timedPuts{database: s.database}
	s.database = timing
	rate, err := s.throughput(ctx, b.Writers, 0, b.Time)
	if err != nil {
		return err
	}
	slices.Sort(timing.took)
	share := func(q float64) float64 { return timing.took[int(q*float64(len(timing.took)-1))].Seconds() * 1e3 }
	note(figure{"SizePut", fmt.Sprintf("Durable Put after the load, %d writers for %v", b.Writers, b.Time), "ops/s"}, rate)
	note(figure{"SizePutP99", "The p99 of those Puts", "ms"}, share(0.99))
	note(figure{"SizePutMax", "The longest of those Puts", "ms"}, share(1))

	var used int64
	if err := eachFile(s.path, func(f *os.File) error {
		info, err := f.Stat()
		if err == nil {
			used += info.Size()
		}
		return err
	}); err != nil {
		return err
	}
	note(figure{"SizeDisk", "Disk after both, over the keys and values", "times"}, float64(used)/float64(b.Keys*(len(b.data.key(nil, 0))+b.Value)))
	if !slices.Contains(b.cold, s.engine) || !canEvict {
		return nil
	}
	if err := b.takeSnapshots(ctx, all[0]); err != nil {
		return err
	}
	return b.coldWalks(ctx, &all[0])
}

// coldWalks times Verify and the growth, each beside a plain read of the files.
func (b *bench) coldWalks(ctx context.Context, s *subject) error {
	growth, buffer := b.moves()[1], make([]byte, 1<<20)
	cold := func(work func() error) (float64, error) {
		// The system keeps the pages that a process has mapped, so the store is opened anew.
		if err := s.close(); err != nil {
			return 0, err
		}
		reopened, err := store.Open(ctx, s.path, nil)
		if err != nil {
			return 0, err
		}
		s.database = ringshard{reopened}
		if err := eachFile(s.path, evict); err != nil {
			return 0, err
		}
		return timed(work)
	}
	reading, err := cold(func() error {
		return eachFile(s.path, func(f *os.File) (err error) {
			for err == nil {
				_, err = f.Read(buffer)
			}
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		})
	})
	if err != nil {
		return err
	}
	for _, walk := range []struct {
		figure
		work func() error
	}{
		{figure{"ColdVerify", "Time of Verify, cold", "s"}, func() error { _, err := s.store().Verify(ctx); return err }},
		{figure{"ColdGrow", fmt.Sprintf("Time of growth %d→%d, cold", b.Buckets, b.Expand), "s"}, func() error {
			_, err := s.store().Rebalance(ctx, growth.Move, &growth.options)
			return err
		}},
	} {
		seconds, err := cold(walk.work)
		if err != nil {
			return err
		}
		b.results.add(walk.figure, s.name, true, seconds)
		b.results.add(walk.figure, "reading the files of "+s.name, false, reading)
	}
	return nil
}

// eachFile passes over a file that an engine removes meanwhile.
func eachFile(dir string, use func(*os.File) error) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		var f *os.File
		if err == nil && !entry.IsDir() {
			f, err = os.Open(path)
		}
		if f != nil {
			return errors.Join(use(f), f.Close())
		} else if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

// timedPuts notes how long each put takes.
type timedPuts struct {
	database
	mu   sync.Mutex
	took []time.Duration
}

func (t *timedPuts) put(ctx context.Context, key, value []byte) error {
	start := time.Now()
	err := t.database.put(ctx, key, value)
	took := time.Since(start)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.took = append(t.took, took)
	return err
}
