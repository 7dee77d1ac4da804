package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

const aYear = 365 * 24 * time.Hour

var someNoon = time.Date(2021, 3, 1, 12, 0, 0, 0, time.UTC)

// A clockedStore has an archive, and a clock that the test sets.
type clockedStore struct {
	*store.Store
	t       *testing.T
	home    string
	options store.Options
	reading atomic.Int64
}

func newClockedStore(t *testing.T, o store.Options) *clockedStore {
	if o.Archive == "" {
		o.Archive = archiveURL(faults.NewMachine(0).NewArchive())
	}
	o.Buckets, o.Tokens = max(o.Buckets, 1), 60
	c := &clockedStore{t: t, home: t.TempDir(), options: o}
	c.set(0)
	c.reopen()
	return c
}

// set puts the clock to so long after noon, and returns that instant.
func (c *clockedStore) set(d time.Duration) time.Time {
	c.reading.Store(someNoon.Add(d).UnixNano())
	return someNoon.Add(d)
}

func (c *clockedStore) reopen() {
	if c.Store != nil {
		is(c.t, c.Close(), nil)
	}
	c.Store = open(c.t, c.home, c.options.WithClock(func() time.Time { return time.Unix(0, c.reading.Load()) }))
}

// putAt writes a key, which is its own value, and ships it.
func (c *clockedStore) putAt(d time.Duration, key string) {
	c.set(d)
	is(c.t, errors.Join(c.Put(ctx, []byte(key), []byte(key)), c.SyncArchive(ctx)), nil)
}

// restore returns the store of so long after noon, and the warnings.
func (c *clockedStore) restore(d time.Duration, o store.Options) (*store.Store, string) {
	var log bytes.Buffer
	o.Logger = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	to := c.t.TempDir()
	is(c.t, store.RestoreArchive(ctx, to, c.options.Archive, someNoon.Add(d), &o), nil)
	return open(c.t, to, nil), log.String()
}

func (c *clockedStore) restores(d time.Duration, o store.Options, keys string) (warnings string) {
	c.t.Helper()
	s, warnings := c.restore(d, o)
	want := contents{}
	for _, key := range strings.Fields(keys) {
		want[key] = key
	}
	same(c.t, must(dump(s))(c.t), want)
	return warnings
}

func TestInstantsAreRestoredAfterAClockThatWasWrongTwice(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for _, wrongBy := range []time.Duration{aYear, -20 * aYear} {
		c := newClockedStore(t, store.Options{})
		c.putAt(time.Second, "a")
		c.putAt(10*time.Second, "b")
		c.putAt(wrongBy, "wrong")
		c.reopen()
		c.putAt(time.Hour, "c")
		c.putAt(time.Hour+10*time.Second, "d")
		c.putAt(wrongBy+2*time.Hour, "again")
		c.putAt(3*time.Hour, "e")
		c.putAt(3*time.Hour+10*time.Second, "f")
		equal(t, must(c.Stats(ctx))(t).Archive.Shipped.Sub(someNoon).Round(time.Second), 3*time.Hour+10*time.Second)

		c.restores(5*time.Second, store.Options{}, "a")
		c.restores(time.Hour+5*time.Second, store.Options{}, "a b wrong c")
		c.restores(3*time.Hour+5*time.Second, store.Options{}, "a b wrong c d again e")
		equal(t, strings.Contains(c.restores(time.Minute, store.Options{}, "a b"), "ambiguous"), true)

		report := must(store.VerifyArchive(ctx, c.options.Archive))(t)
		equal(t, len(report.Spans), 5)
		equal(t, len(report.Jumps), 4)
		equal(t, report.Spans[4].To.Sub(report.Spans[4].From).Round(time.Second), 10*time.Second)
	}
}

func TestARestoreWarnsOfAClockThatIsStillAhead(t *testing.T) {
	t.Parallel()
	c := newClockedStore(t, store.Options{})
	c.putAt(time.Second, "a")
	c.putAt(150*aYear, "wrong")
	equal(t, strings.Contains(c.restores(time.Hour, store.Options{}, "a"), "clock was ahead"), true)
}

func TestAnInstantThatCameTwiceNeedsItsOccurrence(t *testing.T) {
	t.Parallel()
	c := newClockedStore(t, store.Options{})
	c.putAt(20*time.Second, "a")
	c.putAt(50*time.Second, "b")
	c.putAt(25*time.Second, "c")
	c.putAt(55*time.Second, "d")
	at, to := someNoon.Add(30*time.Second), filepath.Join(t.TempDir(), "restored")
	is(t, store.RestoreArchive(ctx, to, c.options.Archive, at, nil), store.ErrAmbiguous)
	equal(t, store.RestoreArchive(ctx, to, c.options.Archive, at, &store.Options{Occurrence: 3}) != nil, true)
	is(t, errorOf(os.Stat(to)), os.ErrNotExist)
	equal(t, c.restores(30*time.Second, store.Options{Occurrence: 1}, "a"), "")
	equal(t, c.restores(30*time.Second, store.Options{Occurrence: 2}, "a b c"), "")
	equal(t, c.restores(22*time.Second, store.Options{}, "a"), "")
}

func TestWhatTheClockDidJustBeforeACrashIsNotForgotten(t *testing.T) {
	t.Parallel()
	// The copy is from before any checkpoint, and gets the archive as that was then.
	crashed := newClockedStore(t, store.Options{Archive: t.TempDir()})
	crashed.putAt(time.Second, "a")
	crashed.putAt(aYear, "wrong")
	c := &clockedStore{t: t, home: copyOf(t, crashed.home), options: store.Options{Archive: t.TempDir()}}
	is(t, os.CopyFS(c.options.Archive, os.DirFS(crashed.options.Archive)), nil)
	c.set(time.Hour)
	c.reopen()
	c.putAt(time.Hour+time.Second, "b")
	c.putAt(time.Hour+10*time.Second, "c")
	c.restores(time.Hour+5*time.Second, store.Options{}, "a wrong b")
}

func TestAClockThatIsAheadPrunesNothingThatRetainNeeds(t *testing.T) {
	t.Parallel()
	c := newClockedStore(t, store.Options{Retain: time.Hour, Memory: 1 << 20})
	write := func(d time.Duration) {
		c.set(d)
		is(t, c.Put(ctx, []byte("large"), make([]byte, 600<<10)), nil)
		c.reopen() // which waits for the base and the pruning
	}
	c.putAt(time.Second, "a")
	write(10 * time.Second)
	write(aYear)
	write(aYear + time.Second)
	equal(t, len(must(store.ListArchive(ctx, c.options.Archive))(t).Bases) > 1, true)
	c.restores(5*time.Second, store.Options{}, "a")
}

func TestRetainAllGoesBackToKeepingEverything(t *testing.T) {
	t.Parallel()
	c := newClockedStore(t, store.Options{Retain: time.Hour})
	for _, step := range [][2]time.Duration{{0, time.Hour}, {store.RetainAll, 0}, {0, 0}} {
		c.options.Retain = step[0]
		c.reopen()
		equal(t, must(c.Stats(ctx))(t).Archive.Retain, step[1])
	}
}

// shares returns each bucket's share of the labels, in tenths.
func shares(t *testing.T, s *store.Store) string {
	var tenths []int64
	for _, b := range must(s.Stats(ctx))(t).Buckets {
		tenths = append(tenths, b.Labels/6)
	}
	return fmt.Sprint(tenths)
}

func TestARestoreHasTheShapeOfItsInstant(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	c := newClockedStore(t, store.Options{Buckets: 2, Window: 1, Archive: t.TempDir()})
	data := sample(200)
	load(t, c.Store, data)
	steps := []struct {
		move func()
		want string
	}{
		{func() {}, "[10 0]"},
		{func() { must(c.Spread(ctx, nil))(t) }, "[5 5]"},
		{func() { must(c.Resize(ctx, 3, &rebalance.Options{Weights: []float64{1, 2, 7}}))(t) }, "[1 2 7]"},
		{func() {
			halfway(t, c.Core(), rebalance.Move{Kind: rebalance.Expand, Buckets: 5}, rebalance.Options{})
		}, "[2 2 2 2 2]"},
		{func() { must(c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Abort}, nil))(t) }, "[1 2 7]"},
	}
	for i, step := range steps {
		c.set(time.Duration(2*i) * time.Second)
		step.move()
	}
	is(t, c.Close(), nil)
	for i, step := range steps {
		s, _ := c.restore(time.Duration(2*i+1)*time.Second, store.Options{})
		equal(t, shares(t, s), step.want)
		holds(t, s, data)
	}
	s, _ := c.restore(5*time.Second, store.Options{Buckets: 2})
	equal(t, shares(t, s), "[5 5]")

	for _, name := range must(filepath.Glob(filepath.Join(c.options.Archive, "shapes", "*")))(t) {
		is(t, os.WriteFile(name, []byte("damage"), 0o600), nil)
	}
	is(t, errorOf(store.VerifyArchive(ctx, c.options.Archive)), store.ErrCorrupt)
	s, warnings := c.restore(5*time.Second, store.Options{})
	holds(t, s, data)
	equal(t, strings.Contains(warnings, "an earlier shape"), true)
}

func TestAShapeKeepsItsInstantWhileTheArchiveIsAway(t *testing.T) {
	t.Parallel()
	at := filepath.Join(t.TempDir(), "archive")
	c := newClockedStore(t, store.Options{Archive: at})
	c.putAt(time.Second, "a")
	is(t, os.Rename(at, at+"-away"), nil)
	c.set(10 * time.Second)
	must(c.Resize(ctx, 2, nil))(t)
	equal(t, c.Close() != nil, true)
	is(t, os.Rename(at+"-away", at), nil)
	c.set(30 * time.Second)
	c.reopen()
	is(t, c.SyncArchive(ctx), nil)
	for d, want := range map[time.Duration]string{5 * time.Second: "[10]", 20 * time.Second: "[5 5]"} {
		s, _ := c.restore(d, store.Options{})
		equal(t, shares(t, s), want)
	}
}

func TestKeepExpiredBringsBackOnlyWhatWasAliveAtTheInstant(t *testing.T) {
	t.Parallel()
	c := newClockedStore(t, store.Options{})
	for key, ttl := range map[string]time.Duration{"before": time.Second, "since": time.Hour, "later": 100 * aYear} {
		is(t, c.PutTTL(ctx, []byte(key), []byte(key), ttl), nil)
	}
	c.putAt(10*time.Second, "plain")
	var backup bytes.Buffer
	is(t, c.Backup(ctx, &backup), nil)
	c.putAt(20*time.Second, "last")

	equal(t, strings.Contains(c.restores(15*time.Second, store.Options{}, "later plain"), "KeepExpired"), true)
	equal(t, c.restores(15*time.Second, store.Options{KeepExpired: true}, "since later plain"), "")
	to := t.TempDir()
	is(t, store.Restore(ctx, to, &backup, &store.Options{KeepExpired: true}), nil)
	s := open(t, to, nil)
	holds(t, s, contents{"since": "since", "later": "later", "plain": "plain"})
	equal(t, must(s.GetItem(ctx, []byte("later")))(t).Expires.Equal(someNoon.Add(100*aYear)), true)
}

// A coldStorage lists the pieces that have been frozen, but cannot read them.
type coldStorage struct {
	archive.Storage
	frozen atomic.Pointer[contents]
}

func (c *coldStorage) freeze(t *testing.T, folder string) {
	names := contents{}
	is(t, c.Storage.List(ctx, folder, "", func(name string, _ bool) { names[name] = "cold" }), nil)
	c.frozen.Store(&names)
}

func (c *coldStorage) isCold(name string) bool {
	return c.frozen.Load() != nil && (*c.frozen.Load())[name] != ""
}

func (c *coldStorage) Read(ctx context.Context, name string) ([]byte, error) {
	if c.isCold(name) {
		return nil, archive.ErrCold
	}
	return c.Storage.Read(ctx, name)
}

func (c *coldStorage) List(ctx context.Context, folder, after string, visit func(string, bool)) error {
	return c.Storage.List(ctx, folder, after, func(name string, _ bool) { visit(name, c.isCold(name)) })
}

func TestAnArchiveWithColdPiecesIsNotHealthyUntilItHasANewBase(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for _, folder := range []string{"parts", "log"} {
		s, home, data := filled(t, store.Options{Buckets: 1}, 10)
		is(t, s.Close(), nil)
		storage := &coldStorage{Storage: faults.NewMachine(0).NewArchive()}
		url := archiveURL(storage)
		s = open(t, home, &store.Options{Archive: url})
		data["new"] = "write"
		is(t, errors.Join(s.Put(ctx, []byte("new"), []byte("write")), s.Close()), nil)
		storage.freeze(t, folder)

		equal(t, len(must(store.ListArchive(ctx, url))(t).Problems), 1)
		to := t.TempDir()
		for _, err := range []error{errorOf(store.VerifyArchive(ctx, url)), store.RestoreArchive(ctx, to, url, time.Time{}, nil)} {
			is(t, err, archive.ErrCold)
			equal(t, errors.Is(err, store.ErrCorrupt), false)
		}
		s = open(t, home, &store.Options{ReadOnly: true})
		equal(t, strings.Contains(must(s.Stats(ctx))(t).Archive.Error, "cold storage"), true)
		is(t, s.Close(), nil)

		is(t, open(t, home, nil).SyncArchive(ctx), nil)
		is(t, store.RestoreArchive(ctx, to, url, time.Time{}, nil), nil)
		holds(t, open(t, to, nil), data)
	}
}
