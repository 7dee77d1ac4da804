package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/internal/policy"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	sharded "github.com/ringshard/ringshard/store/badger"
)

// A badgerContender is the Badger program with one package and engine, and its open database.
type badgerContender struct {
	contender
	from  func(key []byte, limit int, visit func(key, value []byte) error) error
	close func() error
}

// openBadger opens Badger itself if there is no engine. All other options are the defaults.
func openBadger(dir, engine string, sync bool, l *ledger) (badgerContender, error) {
	if engine == "" {
		db, err := badger.Open(badger.DefaultOptions(dir).WithLogger(nil).WithSyncWrites(sync))
		p := badgerProgram[*badger.Txn, badger.IteratorOptions, *badger.Iterator, *badger.Item, *badger.WriteBatch]{
			db, badger.DefaultIteratorOptions,
		}
		return badgerContender{contender{p, "Badger", nil, l}, p.from, db.Close}, err
	}
	db, err := sharded.Open(sharded.DefaultOptions(dir).WithLogger(nil).WithSyncWrites(sync).WithStore(&store.Options{Engine: engine}))
	if err != nil {
		return badgerContender{}, err
	}
	p := badgerProgram[*sharded.Txn, sharded.IteratorOptions, *sharded.Iterator, *sharded.Item, *sharded.WriteBatch]{
		db, sharded.DefaultIteratorOptions,
	}
	return badgerContender{contender{p, "store/badger on " + engine, db.Store(), l}, p.from, db.Close}, nil
}

// badgerProgram measures one program with Badger, and with store/badger on each engine. They
// run one after the other, since each goes on working in the background after it has written.
func (b *bench) badgerProgram(ctx context.Context) error {
	for _, engine := range append([]string{""}, b.Engines...) {
		if engine == "postgres" {
			continue
		}
		dir, l := filepath.Join(b.work, "badger-program"), newLedger(b.data)
		with := func(sync bool, measure func(badgerContender) error) error {
			c, err := openBadger(dir, engine, sync, l)
			if err != nil {
				return err
			}
			return errors.Join(measure(c), c.close())
		}
		for range b.Runs {
			err := errors.Join(os.RemoveAll(dir), with(false, func(c badgerContender) error { return b.badgerBatch(ctx, c) }))
			if err != nil {
				return err
			}
		}
		if err := with(false, func(c badgerContender) error { return b.badgerUnsynced(ctx, c) }); err != nil {
			return err
		}
		if err := with(true, func(c badgerContender) error { return b.badgerSynced(ctx, c) }); err != nil {
			return err
		}
	}
	return nil
}

// addBadger notes a rate by the clock, and by the processor time that it took, which other work on the machine disturbs less.
func (b *bench) addBadger(c badgerContender, f figure, runs int, measure func() (float64, error)) error {
	f.ID, f.Title = "Badger"+f.ID, "A Badger program: "+f.Title
	for range runs {
		rate, err := measure()
		if err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		b.results.add(f, c.name, c.store != nil, rate)
		if lastBusy > 0 {
			b.results.add(figure{f.ID + "CPU", f.Title + ", by processor time", f.Unit}, c.name, c.store != nil, rate/lastBusy)
		}
	}
	return nil
}

func (b *bench) badgerBatch(ctx context.Context, c badgerContender) error {
	entries := make([]store.Entry, 0, b.data.n)
	for entry, err := range b.data.entries(false) {
		if err != nil {
			return err
		}
		entries = append(entries, entry)
	}
	return b.addBadger(c, figure{"Batch", "a WriteBatch of all keys, in no order", "keys/s"}, 1, func() (float64, error) {
		seconds, err := timed(func() error { return errors.Join(c.putAll(entries), c.settle(ctx)) })
		return float64(len(entries)) / seconds, err
	})
}

func (b *bench) badgerUnsynced(ctx context.Context, c badgerContender) error {
	if err := c.spread(ctx); err != nil {
		return err
	}
	if _, err := c.walkAll(); err != nil { // to warm the caches
		return err
	}
	for _, kind := range []struct {
		figure
		measure func() (float64, error)
	}{
		{figure{"Get", "View with one Get, 1 goroutine", "ops/s"}, func() (float64, error) { return c.run(ctx, 1, b.Time, false) }},
		{figure{"Gets", fmt.Sprintf("View with one Get, %d goroutines", b.Readers), "ops/s"},
			func() (float64, error) { return c.run(ctx, b.Readers, b.Time, false) }},
		{figure{"Seek", "20 keys from a Seek", "ops/s"}, func() (float64, error) { return repeated(ctx, b.Time, c.seek) }},
		{figure{"Walk", "a whole iteration", "keys/s"}, func() (float64, error) { return repeated(ctx, b.Time, c.walkAll) }},
		{figure{"Update", "Update with one Set, 1 goroutine", "ops/s"}, func() (float64, error) { return c.run(ctx, 1, b.Time, true) }},
		{figure{"Updates", fmt.Sprintf("Update with one Set, %d goroutines", b.Writers), "ops/s"},
			func() (float64, error) { return c.run(ctx, b.Writers, b.Time, true) }},
	} {
		if err := b.addBadger(c, kind.figure, b.Runs, kind.measure); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) badgerSynced(ctx context.Context, c badgerContender) error {
	f := figure{"SyncedUpdates", fmt.Sprintf("Update with one Set and SyncWrites, %d goroutines", b.Writers), "ops/s"}
	if err := b.addBadger(c, f, b.Runs, func() (float64, error) { return c.run(ctx, b.Writers, b.Time, true) }); err != nil {
		return err
	}
	return c.ledger.check(c.each)
}

// spread waits for a large database to spread, as it does by itself, so that the move runs in no figure's time.
func (c badgerContender) spread(ctx context.Context) error {
	if c.store == nil {
		return nil
	}
	stats, err := c.store.Stats(ctx)
	if err == nil && (stats.Move != nil || (!stats.Spread && stats.Bytes >= policy.SpreadAt)) {
		_, err = c.store.Rebalance(ctx, rebalance.Move{Kind: rebalance.Spread}, &rebalance.Options{Rate: rebalance.Unlimited})
	}
	return err
}

// seek reads 20 keys from a random one.
func (c badgerContender) seek() (int, error) {
	start, seen := c.ledger.key(nil, rand.IntN(c.ledger.n)), 0
	return 1, c.from(start, 20, func(key, _ []byte) error {
		if seen++; seen == 1 && !bytes.Equal(key, start) {
			return fmt.Errorf("a seek of %q found %q", start, key)
		}
		return nil
	})
}
