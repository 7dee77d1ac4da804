package main

// The experiment on the memory that an archive's base, a rebuild and a restore take, with bbolt buckets.

import (
	"context"
	"errors"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ringshard/ringshard/store"
)

// peakHeap returns the most live heap, in MiB, that work adds. It has the collector run often, so work is slow.
func peakHeap(work func() error) (float64, error) {
	defer debug.SetGCPercent(debug.SetGCPercent(10))
	live := func() float64 {
		sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(sample)
		return float64(sample[0].Value.Uint64()) / (1 << 20)
	}
	runtime.GC()
	runtime.GC() // which empties the pools
	before := live()
	peak := before
	err := watching(5*time.Millisecond, func() { peak = max(peak, live()) }, work)
	return peak - before, err
}

func (b *bench) heap(ctx context.Context) (err error) {
	folder := b.newPath()
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	var all subjects
	defer all.finish(ctx, &err)
	if err := all.fill(ctx, b.data, b.oursWith("ringshard/bolt", store.Options{})); err != nil {
		return err
	}
	s := &all[0]
	stats, err := s.store().Stats(ctx)
	if err != nil {
		return err
	}
	// measure closes the store, calls before, and then runs work on it with an archive.
	measure := func(name string, before, work func() error) error {
		if err := errors.Join(s.close(), before()); err != nil {
			return err
		}
		s.database = closed{} // or what the closed store holds would count as the level before
		heap, err := peakHeap(func() error {
			reopened, err := store.Open(ctx, s.path, &store.Options{Archive: folder, Partial: true})
			if err != nil {
				return err
			}
			s.database = ringshard{reopened}
			return work()
		})
		b.results.add(figure{"Heap", "Peak live heap, with Memory at 256 MiB", "MiB"}, name, false, heap)
		return err
	}
	nothing := func() error { return nil }
	if err := measure("a base", nothing, func() error { return s.store().SyncArchive(ctx) }); err != nil {
		return err
	}
	err = measure("a rebuild", func() error { return os.Remove(stats.Buckets[0].Location) }, func() error {
		_, err := s.store().Rebuild(ctx, nil, nil)
		return err
	})
	if err != nil {
		return err
	}
	path := b.newPath()
	if err := measure("a restore", nothing, func() error { return store.RestoreArchive(ctx, path, folder, time.Time{}, nil) }); err != nil {
		return err
	}
	restored, err := openRingshard(ctx, "bolt", path, path, store.Options{MustExist: true}, b.data)
	if err == nil {
		all = append(all, restored)
	}
	return err
}

// closed stands for a database that has been closed.
type closed struct{ database }

func (closed) close() error { return nil }
