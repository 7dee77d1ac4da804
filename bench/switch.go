package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	sharded "github.com/ringshard/ringshard/store/bbolt"
)

// A user has the habits, whichever package they are compiled against. Most take the number of a key.
type user interface {
	putRun(from, to int) error
	putNested() error
	deleteRun(to int) error
	get(i int) error
	seek(i int) error
	first(i int) error
	last(int) error
	walk(int) error
	walkNested(int) error
	count(int) error
	put(i int) error
	putAndSize(i int) error
	sync() error
	close() error
}

// An openDB is a database that is open, with its user.
type openDB struct {
	user
	noSync *bool
	store  *store.Store // nil for bbolt
}

// settle does the work that writes have left for later.
func (d *openDB) settle(ctx context.Context) error {
	if d.store == nil {
		return d.sync()
	}
	return d.store.Checkpoint(ctx)
}

// A side is one of the two packages, and its large database.
type side struct {
	*openDB
	name, path string
	open       func(path string, data *dataset) (*openDB, error)
}

func openSharded(path string, data *dataset) (*openDB, error) {
	db, err := sharded.Open(path, 0o600, nil)
	if err != nil {
		return nil, err
	}
	return &openDB{&habits[*sharded.Tx, *sharded.Bucket, *sharded.Cursor]{db: db, data: data}, &db.NoSync, db.Store()}, nil
}

func openReal(path string, data *dataset) (*openDB, error) {
	db, err := bbolt.Open(path, 0o600, nil)
	if err != nil {
		return nil, err
	}
	return &openDB{&habits[*bbolt.Tx, *bbolt.Bucket, *bbolt.Cursor]{db: db, data: data}, &db.NoSync, nil}, nil
}

func numberOf(value []byte) int { return int(binary.BigEndian.Uint32(value)) }

// A switchTrial measures what the switch from bbolt costs a program. Each measure is in seconds for one call.
type switchTrial struct {
	*bench
	data *dataset
}

type measure func(context.Context, *side) (seconds float64, err error)

// switching runs the habits with either import, and default options.
func (b *bench) switching(ctx context.Context) (err error) {
	t := switchTrial{b, newDataset(b.Keys, habitValueSize, false)}
	t.data.sequential = true
	sides := []*side{
		{name: "store/bbolt", path: filepath.Join(b.work, "switched.db"), open: openSharded},
		{name: "bbolt", path: filepath.Join(b.work, "unswitched.db"), open: openReal},
	}
	for _, s := range sides {
		if s.openDB, err = s.open(s.path, t.data); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, s.close()) }()
		if err := errors.Join(s.putRun(0, b.Keys), s.putNested(), s.settle(ctx)); err != nil {
			return err
		}
	}
	for _, row := range []struct {
		id, title string
		measure   measure
	}{
		{"Get", "View with one Get", t.each(user.get)},
		{"Seek", "View with one Seek", t.each(user.seek)},
		{"Last", "View with Last", t.each(user.last)},
		{"Cursor", "a cursor over the large bucket", t.each(user.walk)},
		{"Nested", "a walk of the nested buckets", t.each(user.walkNested)},
		{"KeyN", "Stats().KeyN of the large bucket", t.each(user.count)},
		{"First", "First, 100 times, just after the first quarter was deleted", t.firstAfterDeletes},
		{"Size", "an Update, then Tx.Size", t.each(user.putAndSize)},
		{"NoSync", "an Update with NoSync", t.unsynced(false)},
		{"NoSyncSettled", "an Update with NoSync, and its share of a last Sync and checkpoint", t.unsynced(true)},
		{"Reopen", "Open, one Update and Close", t.reopen},
		{"Create", "Open, one Update and Close of a new database", t.create},
		{"SpreadSeek", "once spread, View with one Seek", spreadFor(t.each(user.seek))},
		{"SpreadCursor", "once spread, a cursor over the large bucket", spreadFor(t.each(user.walk))},
	} {
		for range b.Runs {
			for _, s := range sides {
				seconds, err := row.measure(ctx, s)
				if err = errors.Join(err, s.settle(ctx)); err != nil {
					return fmt.Errorf("%s, %s: %w", s.name, row.title, err)
				}
				b.results.add(figure{"Switch" + row.id, "The switch from bbolt: " + row.title, "µs"}, s.name, s.store != nil, seconds*1e6)
			}
		}
	}
	return nil
}

// repeat calls do with random keys for a third of the usual time, since there are many rows.
func (t switchTrial) repeat(ctx context.Context, batch int, do func(i int) error) (seconds float64, calls int, err error) {
	random := rand.New(rand.NewPCG(rand.Uint64(), 0))
	rate, err := repeated(ctx, t.Time/3, func() (n int, err error) {
		for ; n < batch && err == nil; n++ {
			err = do(random.IntN(t.Keys))
		}
		calls += n
		return n, err
	})
	return 1 / rate, calls, err
}

func (t switchTrial) each(habit func(user, int) error) measure {
	return func(ctx context.Context, s *side) (float64, error) {
		// A quick call is repeated between looks at the clock. The first one shows whether it is quick.
		const quick, calls = 200e-6, 32
		once, err := timed(func() error { return habit(s.user, 0) })
		if err != nil {
			return 0, err
		}
		batch := 1
		if once < quick {
			batch = calls
		}
		seconds, _, err := t.repeat(ctx, batch, func(i int) error { return habit(s.user, i) })
		return seconds, err
	}
}

func (t switchTrial) firstAfterDeletes(_ context.Context, s *side) (float64, error) {
	const calls = 100
	quarter := t.Keys / 4
	if err := s.deleteRun(quarter); err != nil {
		return 0, err
	}
	seconds, err := timed(func() (err error) {
		for i := 0; i < calls && err == nil; i++ {
			err = s.first(quarter)
		}
		return err
	})
	return seconds / calls, errors.Join(err, s.putRun(0, quarter))
}

// unsynced measures commits with NoSync and, if settled is set, what they leave for later.
func (t switchTrial) unsynced(settled bool) measure {
	return func(ctx context.Context, s *side) (float64, error) {
		*s.noSync = true
		defer func() { *s.noSync = false }()
		seconds, calls, err := t.repeat(ctx, 8, s.put)
		if err != nil || !settled {
			return seconds, err
		}
		began := time.Now()
		err = s.settle(ctx)
		return seconds + time.Since(began).Seconds()/float64(calls), err
	}
}

// visit opens a database, writes one key, and closes it.
func (t switchTrial) visit(s *side, path string, i int) error {
	db, err := s.open(path, t.data)
	if err != nil {
		return err
	}
	return errors.Join(db.put(i), db.close())
}

func (t switchTrial) reopen(ctx context.Context, s *side) (float64, error) {
	if err := s.close(); err != nil {
		return 0, err
	}
	seconds, _, err := t.repeat(ctx, 1, func(i int) error { return t.visit(s, s.path, i) })
	again, failure := s.open(s.path, t.data)
	if failure == nil {
		s.openDB = again
	}
	return seconds, errors.Join(err, failure)
}

// create gives each database a folder of its own, as a test suite does.
func (t switchTrial) create(ctx context.Context, s *side) (float64, error) {
	parent := filepath.Join(t.work, "new")
	made := 0
	seconds, _, err := t.repeat(ctx, 1, func(i int) error {
		made++
		dir := filepath.Join(parent, fmt.Sprint(made))
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		return t.visit(s, filepath.Join(dir, "new.db"), i)
	})
	return seconds, errors.Join(err, os.RemoveAll(parent))
}

// spreadFor puts all of a database's shards to use before a measure.
func spreadFor(m measure) measure {
	return func(ctx context.Context, s *side) (float64, error) {
		if s.store != nil {
			stats, err := s.store.Stats(ctx)
			if err == nil && (!stats.Spread || stats.Move != nil) {
				_, err = s.store.Rebalance(ctx, rebalance.Move{Kind: rebalance.Spread}, nil)
			}
			if err != nil {
				return 0, err
			}
		}
		return m(ctx, s)
	}
}
