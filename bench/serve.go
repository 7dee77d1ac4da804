package main

// The experiments on stores at rest.

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
	"go.etcd.io/bbolt"
)

// sortedFill is how full a bbolt peer makes its pages when keys come sorted.
const sortedFill = 0.95

// rounds measures each subject in turn, as many times as there are runs.
func (b *bench) rounds(ctx context.Context, f figure, all []subject, measure func(subject) (float64, error)) error {
	for range b.Runs {
		for _, s := range all {
			value, err := measure(s)
			if err := errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			b.results.add(f, s.name, s.engine != "", value)
		}
	}
	return nil
}

func (b *bench) loads(ctx context.Context, f figure, all []subject, clients int, reads float64) error {
	return b.rounds(ctx, f, all, func(s subject) (float64, error) {
		if p, ok := s.database.(*plainBolt); ok {
			p.db.MaxBatchSize = p.batchSize
		}
		return s.throughput(ctx, clients, reads, b.Time)
	})
}

func (b *bench) serve(ctx context.Context) (err error) {
	var all subjects
	defer all.finish(ctx, &err)
	openers := append(b.ours(""), b.bolt(sortedFill), b.badger, b.pebble)
	if b.postgres != nil {
		openers = append(openers, b.pgx)
	}
	if err := all.fill(ctx, b.data, openers...); err != nil {
		return err
	}
	ours, file, others := all[:len(b.Engines)], all[len(b.Engines)], all[len(b.Engines)+1:]
	update := file.writingWith("bbolt Update", 0)
	batch := file.writingWith("bbolt Batch", file.database.(*plainBolt).db.MaxBatchSize)
	// By default a batch waits 10 ms for writers that will not come.
	tuned := file.writingWith("bbolt Batch, sized to the writers", b.Writers)
	with := func(bolts ...subject) []subject { return slices.Concat(ours, bolts, others) }

	if err := b.loads(ctx, figure{"Get", fmt.Sprintf("Get, %d readers", b.Readers), "ops/s"}, all, b.Readers, 1); err != nil {
		return err
	}
	if err := b.verify(ctx, ours, file); err != nil {
		return err
	}
	if err := b.loads(ctx, figure{"Put", fmt.Sprintf("Durable Put, %d writers", b.Writers), "ops/s"}, with(update, batch, tuned), b.Writers, 0); err != nil {
		return err
	}
	if err := b.loads(ctx, figure{"PutAlone", "Durable Put, 1 writer", "ops/s"}, with(update), 1, 0); err != nil {
		return err
	}
	return b.loads(ctx, figure{"Mixed", fmt.Sprintf("%.0f%% reads, %d clients", 100*b.Reads, b.Writers), "ops/s"}, with(tuned), b.Writers, b.Reads)
}

func (b *bench) verify(ctx context.Context, ours []subject, file subject) error {
	bare, hashing := file, file
	bare.name, hashing.name = "bbolt cursor", "bbolt cursor that hashes each value"
	return b.rounds(ctx, figure{"Verify", "Verify", "keys/s"}, append(slices.Clone(ours), bare, hashing), func(s subject) (float64, error) {
		hash := s.name == hashing.name
		return repeated(ctx, b.Time/4, func() (n int, err error) {
			if s.engine == "" {
				err = s.database.(*plainBolt).cursor(nil, func(_, value []byte) bool {
					if n++; hash {
						xxhash.Sum64(value)
					}
					return true
				})
				return n, err
			}
			report, err := s.store().Verify(ctx)
			return int(report.Keys), err
		})
	})
}

func (b *bench) load(ctx context.Context) error {
	for range b.Runs {
		for _, open := range append(b.ours(""), b.bolt(bbolt.DefaultFillPercent)) {
			s, err := open(ctx, b.data)
			if err != nil {
				return err
			}
			entries := b.data.entries(false)
			seconds, err := timed(func() error { return errors.Join(s.load(ctx, entries), s.drain(ctx)) })
			if (&subjects{s}).finish(ctx, &err); err != nil {
				return err
			}
			b.results.add(figure{"Load", "Bulk load, unsorted", "keys/s"}, s.name, s.engine != "", float64(b.Keys)/seconds)
		}
	}
	return nil
}

func (b *bench) large(ctx context.Context) (err error) {
	const size = 1 << 20
	var all subjects
	defer all.finish(ctx, &err)
	if err := all.fill(ctx, newDataset(max(b.Keys*b.Value/size, 8), size, false), append(b.ours(""), b.bolt(sortedFill), b.pebble)...); err != nil {
		return err
	}
	if err := b.loads(ctx, figure{"GetLarge", fmt.Sprintf("Get of 1 MiB, %d readers", b.Readers), "ops/s"}, all, b.Readers, 1); err != nil {
		return err
	}
	return b.loads(ctx, figure{"PutLarge", "Durable Put of 1 MiB, 1 writer", "ops/s"}, all, 1, 0)
}
