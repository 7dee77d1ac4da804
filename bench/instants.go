package main

// The experiment on snapshots and ordered stores. Its stores have bbolt buckets.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ringshard/ringshard/store"
)

// oursWith returns an opener of a spread store, and the name that it has as a peer of another, if any.
func (b *bench) oursWith(name string, o store.Options) opener {
	return func(ctx context.Context, d *dataset) (subject, error) {
		path := b.newPath()
		o.Buckets = b.Buckets
		s, err := openRingshard(ctx, "bolt", path, path, o, d)
		s.name = name
		return s, err
	}
}

func (b *bench) instants(ctx context.Context) (err error) {
	var all subjects
	defer all.finish(ctx, &err)
	if err := all.fill(ctx, b.data, b.oursWith("ordered", store.Options{Ordered: true}), b.oursWith("default", store.Options{}), b.bolt(sortedFill)); err != nil {
		return err
	}
	ordered, plain, file := all[0], all[1], all[2]
	file.name = "bbolt cursor that copies"
	const shortScan = 20
	err = b.rounds(ctx, figure{"Seek", fmt.Sprintf("Time of %d keys from a random key", shortScan), "ns"}, subjects{ordered, file}, func(s subject) (float64, error) {
		rate, err := repeated(ctx, b.Time/4, func() (int, error) {
			_, err := s.read(ctx, store.Range{Start: b.data.key(nil, rand.N(b.Keys)), Order: store.KeyOrder}, shortScan, true)
			return 1, err
		})
		return 1e9 / rate, err
	})
	for run := 0; run < b.Runs && err == nil; run++ {
		err = errors.Join(b.putBesideSnapshot(ctx, plain), b.resizeBoth(ctx))
	}
	return err
}

func (b *bench) putBesideSnapshot(ctx context.Context, s subject) error {
	f := figure{"PutSnapshot", fmt.Sprintf("Durable Put, %d writers, beside a snapshot", b.Writers), "ops/s"}
	without, err := s.throughput(ctx, b.Writers, 0, b.Time)
	if err != nil {
		return err
	}
	return s.store().View(ctx, func(*store.Tx) error {
		with, err := s.throughput(ctx, b.Writers, 0, b.Time)
		b.results.add(f, "with one open", true, with)
		b.results.add(f, "with none", false, without)
		return err
	})
}

func (b *bench) resizeBoth(ctx context.Context) error {
	defer func(was bool) { b.Ordered = was }(b.Ordered)
	for _, b.Ordered = range []bool{true, false} {
		moves, _, err := b.bothMoves(ctx, "bolt", b.data)
		if err != nil {
			return err
		}
		name := map[bool]string{true: "ordered", false: "default"}[b.Ordered]
		b.results.add(figure{"GrowOrdered", fmt.Sprintf("Time of growth %d→%d, by layout", b.Buckets, b.Expand), "s"}, name, b.Ordered, moves[1].seconds)
	}
	return nil
}

// takeSnapshots compares a store with one of a hundredth of its size.
func (b *bench) takeSnapshots(ctx context.Context, large subject) (err error) {
	var small subjects
	defer small.finish(ctx, &err)
	if err := small.fill(ctx, newDataset(b.Keys/100, b.Value, false), b.oursWith("", store.Options{})); err != nil {
		return err
	}
	for range 5 {
		for _, s := range []subject{large, small[0]} {
			rate, err := repeated(ctx, min(b.Time/4, time.Second/4), func() (int, error) {
				snapshot, err := s.store().Snapshot(ctx)
				if err != nil {
					return 0, err
				}
				return 1, snapshot.Close()
			})
			if err != nil {
				return err
			}
			b.results.add(figure{"Snapshot", "Time to take and close a snapshot", "ns"}, fmt.Sprint(s.ledger.n, " keys"), s.ledger.n == b.Keys, 1e9/rate)
		}
	}
	return nil
}
