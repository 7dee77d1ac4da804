package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/store"
	sharded "github.com/ringshard/ringshard/store/bbolt"
)

// A program is a boltProgram, whichever package it is compiled against.
type program interface {
	putAll([]store.Entry) error
	put(key, value []byte) error
	get(key []byte, i int) error
	walk() (count int, sum int64, err error)
	each(visit func(key, value []byte) error) error
}

// A contender is the program with one package, and what it has written.
type contender struct {
	program
	name   string
	store  *store.Store // nil for bbolt
	ledger *ledger
}

// sameProgram measures one program with either import, and default options.
func (b *bench) sameProgram(ctx context.Context) (err error) {
	file, err := bbolt.Open(filepath.Join(b.work, "real.db"), 0o600, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	db, err := sharded.Open(filepath.Join(b.work, "sharded.db"), 0o600, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	both := []contender{
		{boltProgram[*sharded.Tx, *sharded.Bucket, *sharded.Cursor]{db}, "store/bbolt", db.Store(), newLedger(b.data)},
		{boltProgram[*bbolt.Tx, *bbolt.Bucket, *bbolt.Cursor]{file}, "bbolt", nil, newLedger(b.data)},
	}
	for _, c := range both {
		if err := c.fill(ctx); err != nil {
			return err
		}
	}
	for _, kind := range []struct {
		figure
		measure func(contender) (float64, error)
	}{
		{figure{"ProgramGet", "A bbolt program: View with one Get, 1 goroutine", "ops/s"}, func(c contender) (float64, error) { return c.run(ctx, 1, b.Time, false) }},
		{figure{"ProgramGets", fmt.Sprintf("A bbolt program: View with one Get, %d goroutines", b.Readers), "ops/s"}, func(c contender) (float64, error) { return c.run(ctx, b.Readers, b.Time, false) }},
		{figure{"ProgramCursor", "A bbolt program: a cursor over the whole bucket", "keys/s"}, func(c contender) (float64, error) { return repeated(ctx, b.Time, c.walkAll) }},
		{figure{"ProgramUpdate", "A bbolt program: Update with one Put, 1 goroutine", "ops/s"}, func(c contender) (float64, error) { return c.run(ctx, 1, b.Time, true) }},
		{figure{"ProgramUpdates", fmt.Sprintf("A bbolt program: Update with one Put, %d goroutines", b.Writers), "ops/s"}, func(c contender) (float64, error) { return c.run(ctx, b.Writers, b.Time, true) }},
	} {
		for range b.Runs {
			for _, c := range both {
				value, err := kind.measure(c)
				if err != nil {
					return fmt.Errorf("%s: %w", c.name, err)
				}
				b.results.add(kind.figure, c.name, c.store != nil, value)
			}
		}
	}
	return errors.Join(both[0].ledger.check(both[0].each), both[1].ledger.check(both[1].each))
}

// fill writes all keys in order, in transactions of about 4 MiB.
func (c contender) fill(ctx context.Context) error {
	var batch []store.Entry
	for entry, err := range c.ledger.entries(true) {
		if err != nil {
			return err
		}
		if batch = append(batch, entry); len(batch)*(c.ledger.valueSize+128) >= 4<<20 {
			if err := errors.Join(c.putAll(batch), ctx.Err()); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	return errors.Join(c.putAll(batch), c.settle(ctx))
}

// settle does the work that writes have left for later.
func (c contender) settle(ctx context.Context) error {
	if c.store == nil {
		return nil
	}
	return c.store.Checkpoint(ctx)
}

func (c contender) walkAll() (int, error) {
	count, sum, err := c.walk()
	if n := int64(c.ledger.n); err == nil && (count != c.ledger.n || sum != n*(n-1)/2) {
		err = fmt.Errorf("a cursor gave %d keys of %d, or wrong ones", count, n)
	}
	return count, err
}

// run returns how many random keys some goroutines read or write in a second. The time
// includes the checkpoint of what they have written.
func (c contender) run(ctx context.Context, goroutines int, length time.Duration, write bool) (float64, error) {
	var total atomic.Int64
	var over atomic.Bool
	seconds, err := timed(func() error {
		defer time.AfterFunc(length, func() { over.Store(true) }).Stop()
		var group errgroup.Group
		for range goroutines {
			group.Go(func() (err error) {
				var key, value []byte
				random, done := rand.New(rand.NewPCG(rand.Uint64(), 0)), int64(0)
				for ; err == nil && (done == 0 || !over.Load()); done++ {
					i := c.ledger.pick(random)
					if key = c.ledger.key(key[:0], i); !write {
						err = c.get(key, i)
						continue
					}
					version, alone := c.ledger.begin(i)
					value = c.ledger.value(value[:0], i, version)
					err = c.put(key, value)
					c.ledger.end(i, version, alone)
				}
				total.Add(done)
				return err
			})
		}
		if err := errors.Join(group.Wait(), ctx.Err()); err != nil || !write {
			return err
		}
		return c.settle(ctx)
	})
	return float64(total.Load()) / seconds, err
}
