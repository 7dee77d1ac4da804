package main

// The experiments on moves at top speed.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A plannedMove is a move and its options.
type plannedMove struct {
	rebalance.Move
	options rebalance.Options
}

// moves returns the spread, and the growth from B to B′.
func (b *bench) moves() [2]plannedMove {
	growth := plannedMove{rebalance.Move{Kind: rebalance.Expand, Buckets: b.Expand}, rebalance.Options{Fresh: b.Strategy == "fresh"}}
	if b.Strategy == "resize" {
		growth.Kind = rebalance.Resize
	}
	return [2]plannedMove{{Move: rebalance.Move{Kind: rebalance.Spread}}, growth}
}

// unspread opens a loaded store that uses only its window. In a folder, it is a
// copy of one that is loaded once, with more memory to save time.
func (b *bench) unspread(ctx context.Context, engine string, d *dataset) (s subject, err error) {
	path, template := b.newPath(), filepath.Join(b.work, fmt.Sprint(engine, "-", d.n, b.Ordered))
	o := store.Options{Buckets: b.Buckets, Window: b.Window, Ordered: b.Ordered}
	if engine == "postgres" {
		template = b.location(engine, path)
	}
	if _, err := os.Stat(template); err != nil {
		roomy := o
		roomy.Memory = 1 << 30
		if s, err = openRingshard(ctx, engine, path, template, roomy, d); err != nil {
			return s, err
		}
		if err := errors.Join(s.load(ctx, d.entries(false)), s.close()); err != nil {
			return s, err
		}
	}
	location := template
	if engine != "postgres" {
		if location, err = path, copyDurably(path, template); err != nil {
			return s, err
		}
	}
	if s, err = openRingshard(ctx, engine, path, location, o, d); err != nil {
		return s, err
	}
	if _, err := s.store().Verify(ctx); err != nil { // so that it is as warm as the peers are
		return s, errors.Join(err, s.close())
	}
	return s, nil
}

// copyDurably leaves nothing for a later sync to write.
func copyDurably(to, from string) error {
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		return err
	}
	return filepath.WalkDir(to, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		return errors.Join(f.Sync(), f.Close())
	})
}

// A timedMove is what a move did, and how long that took.
type timedMove struct {
	rebalance.Report
	seconds float64
}

// bothMoves times the spread and the growth of a new store, and notes its buckets at each stage.
func (b *bench) bothMoves(ctx context.Context, engine string, d *dataset) (moves [2]timedMove, stages []stage, err error) {
	s, err := b.unspread(ctx, engine, d)
	if err != nil {
		return moves, nil, err
	}
	defer (&subjects{s}).finish(ctx, &err)
	note := func(name string) error {
		stats, err := s.store().Stats(ctx)
		st := stage{Name: name}
		for _, bucket := range stats.Buckets {
			st.Bytes = append(st.Bytes, bucket.Bytes)
		}
		stages = append(stages, st)
		return err
	}
	if err := note(fmt.Sprintf("a window of %d", b.Window)); err != nil {
		return moves, nil, err
	}
	for i, move := range b.moves() {
		moves[i].seconds, err = timed(func() (err error) {
			moves[i].Report, err = s.store().Rebalance(ctx, move.Move, &move.options)
			return err
		})
		if err := errors.Join(err, note(move.String())); err != nil {
			return moves, nil, err
		}
	}
	return moves, stages, nil
}

func (b *bench) move(ctx context.Context) (err error) {
	growth := b.moves()[1]
	spreading := fmt.Sprintf("Spread %d→%d", b.Window, b.Buckets)
	byBytes, byKeys := figure{"Spread", spreading + ", bytes moved", "MB/s"}, figure{"SpreadKeys", spreading + ", keys moved", "keys/s"}
	growing := figure{"Grow", fmt.Sprintf("Growth %d→%d by %s, the store's keys over the time taken", b.Buckets, b.Expand, growth.Kind), "keys/s"}

	var sources subjects
	defer sources.finish(ctx, &err)
	if err := sources.fill(ctx, b.data, func(_ context.Context, d *dataset) (subject, error) { return b.hashed(b.Buckets, newLedger(d)) }); err != nil {
		return err
	}
	for range b.Runs {
		var moves [2]timedMove
		for _, engine := range b.Engines {
			if moves, b.results.Stages, err = b.bothMoves(ctx, engine, b.data); err != nil {
				return err
			}
			b.results.add(byBytes, "ringshard/"+engine, true, float64(moves[0].Bytes)/1e6/moves[0].seconds)
			b.results.add(byKeys, "ringshard/"+engine, true, float64(moves[0].Keys)/moves[0].seconds)
			b.results.add(growing, "ringshard/"+engine, true, float64(b.Keys)/moves[1].seconds)
		}
		size := max(moves[0].Bytes, 1<<20)
		seconds, err := b.sequentialWrite(size)
		if err != nil {
			return err
		}
		b.results.add(byBytes, "sequential write and sync", false, float64(size)/1e6/seconds)
		if seconds, err = b.rehash(ctx, sources[0]); err != nil {
			return err
		}
		b.results.add(byKeys, sources[0].name, false, float64(b.Keys)/seconds)
		b.results.add(growing, sources[0].name, false, float64(b.Keys)/seconds)
	}
	return nil
}

func (b *bench) rehash(ctx context.Context, from subject) (seconds float64, err error) {
	var made subjects
	defer made.finish(ctx, &err)
	return timed(func() error {
		to, err := b.hashed(b.Expand, from.ledger)
		if err != nil {
			return err
		}
		made = subjects{to}
		return to.load(ctx, from.database.(hashed).entries)
	})
}

func (b *bench) scale(ctx context.Context) error {
	sets := []*dataset{b.data, newDataset(10*b.Keys, b.Value, false)}
	for range b.Runs {
		for _, engine := range b.Engines {
			for _, d := range sets {
				moves, _, err := b.bothMoves(ctx, engine, d)
				if err != nil {
					return err
				}
				b.results.add(figure{"Scale/" + engine, "Time per moved key, both moves, on " + engine, "ns/key"}, fmt.Sprint(d.n, " keys"), d != b.data,
					(moves[0].seconds+moves[1].seconds)*1e9/float64(moves[0].Keys+moves[1].Keys))
			}
		}
	}
	return nil
}
