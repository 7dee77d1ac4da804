package store_test

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/store"
)

// A troubled is an archive that can be unmounted, or refuse pieces.
type troubled struct {
	*faults.Archive
	unmounted atomic.Bool // it then looks empty, and takes nothing
	refuse    atomic.Pointer[func(name string) error]
	reading   atomic.Pointer[func()] // runs before each read and listing
}

func (a *troubled) Create(ctx context.Context, name string, data []byte) error {
	if a.unmounted.Load() {
		return fs.ErrNotExist
	}
	if refuse := a.refuse.Load(); refuse != nil {
		if err := (*refuse)(name); err != nil {
			return err
		}
	}
	return a.Archive.Create(ctx, name, data)
}

func (a *troubled) Read(ctx context.Context, name string) ([]byte, error) {
	a.beforeReading()
	if a.unmounted.Load() {
		return nil, fs.ErrNotExist
	}
	return a.Archive.Read(ctx, name)
}

func (a *troubled) List(ctx context.Context, folder, after string, visit func(string, bool)) error {
	a.beforeReading()
	if a.unmounted.Load() {
		return nil
	}
	return a.Archive.List(ctx, folder, after, visit)
}

func (a *troubled) beforeReading() {
	if hook := a.reading.Load(); hook != nil {
		(*hook)()
	}
}

// beforeCall has do run before the nth read or listing from now. Its result reports whether that has come.
func (a *troubled) beforeCall(n int64, do func()) (reached func() bool) {
	var made atomic.Int64
	hook := func() {
		if made.Add(1) == n {
			do()
		}
	}
	a.reading.Store(&hook)
	return func() bool { return made.Load() >= n }
}

func piecesOf(a archive.Storage, folders ...string) (names []string) {
	for _, folder := range folders {
		_ = a.List(ctx, folder, "", func(name string, _ bool) { names = append(names, name) }) // it has no fault
	}
	return names
}

// A troubledStore is a store in memory with such an archive, in a bubble.
type troubledStore struct {
	*testing.T
	*store.Store
	archive *troubled
	url     string
	options *store.Options
	want    contents
}

func inMemory(o store.Options) *store.Options {
	m := faults.NewMachine(0)
	o.Buckets, o.Memory, o.Engine = 1, 1<<20, fmt.Sprint("simulated", hookedEngines.Add(1))
	backend.Register(o.Engine, m.Driver(0))
	return o.InFolder(m.Folder())
}

func withTroubledArchive(t *testing.T, retain time.Duration, test func(*troubledStore)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(newTroubledStore(t, retain)) })
}

func newTroubledStore(t *testing.T, retain time.Duration) *troubledStore {
	s := &troubledStore{T: t, archive: &troubled{Archive: faults.NewMachine(0).NewArchive()}, want: contents{}}
	s.url = archiveURL(s.archive)
	s.options = inMemory(store.Options{Tokens: 4, Archive: s.url, Retain: retain})
	s.Store = open(t, "/simulated", s.options)
	s.write()
	s.base()
	return s
}

func (s *troubledStore) write() {
	k := key(len(s.want))
	s.want[k] = "v"
	is(s, s.Put(ctx, []byte(k), []byte("v")), nil)
	time.Sleep(time.Second)
}

// base makes the store write one.
func (s *troubledStore) base() {
	must(s.Repair(ctx))(s)
	is(s, s.SyncArchive(ctx), nil)
	time.Sleep(time.Second)
}

func (s *troubledStore) empty(folders ...string) {
	is(s, s.archive.Remove(ctx, piecesOf(s.archive, folders...)), nil)
}

func (s *troubledStore) restores(at time.Time) {
	s.Helper()
	o := inMemory(store.Options{})
	is(s, store.RestoreArchive(ctx, "/restored", s.url, at, o), nil)
	holds(s.T, open(s.T, "/restored", o), s.want)
}

func TestABaseWhosePartsAreDeletedMeanwhileDoesNotCount(t *testing.T) {
	withTroubledArchive(t, 0, func(s *troubledStore) {
		for _, k := range []string{"large", "larger"} {
			s.want[k] = strings.Repeat("x", 100<<10)
			is(s, s.Put(ctx, []byte(k), []byte(s.want[k])), nil)
		}
		s.archive.refuse.Store(new(func(name string) error {
			if strings.HasPrefix(name, "parts/") && strings.HasSuffix(name, "1") {
				s.archive.refuse.Store(nil)
				s.empty("parts")
			}
			return nil
		}))
		s.base()
		s.restores(time.Time{})
	})
}

func TestAnArchiveWhoseDiskComesBackGoesOnFromItsEnd(t *testing.T) {
	withTroubledArchive(t, time.Second, func(s *troubledStore) {
		for range 3 { // the first segments are pruned, so their names are free
			s.write()
			s.base()
		}
		s.archive.unmounted.Store(true)
		time.Sleep(time.Hour)
		s.write()
		s.archive.unmounted.Store(false)
		is(s, s.SyncArchive(ctx), nil)
		s.restores(time.Time{})
	})
}

func TestAFullArchiveIsPrunedToMakeRoom(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for _, refused := range []string{"log/", "parts/"} {
		t.Run(refused, func(t *testing.T) {
			withTroubledArchive(t, 24*time.Hour, func(s *troubledStore) {
				s.archive.refuse.Store(new(func(name string) error {
					if strings.HasPrefix(name, refused) && len(piecesOf(s.archive, "bases")) > 1 {
						return backend.ErrNoSpace
					}
					return nil
				}))
				time.Sleep(24*time.Hour - time.Minute)
				if s.write(); refused == "parts/" {
					must(s.Repair(ctx))(s) // it needs a base
				}
				is(s, s.SyncArchive(ctx), store.ErrNoSpace)
				time.Sleep(20 * time.Minute)
				is(s, s.SyncArchive(ctx), nil)
				s.restores(time.Time{})
			})
		})
	}
}

func TestPruningKeepsTheBaseBeforeOneThatLacksAPart(t *testing.T) {
	withTroubledArchive(t, time.Hour, func(s *troubledStore) {
		s.empty("parts") // the second base's: the first is of an empty store
		time.Sleep(2 * time.Hour)
		instant := time.Now()
		time.Sleep(time.Second)
		s.base()
		is(s, s.archive.Remove(ctx, slices.Sorted(slices.Values(piecesOf(s.archive, "bases")))[1:2]), nil)
		s.restores(instant)
	})
}
