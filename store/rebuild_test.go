package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestADeadDiskLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	onEngines(t, func(t *testing.T, engine string) {
		disks, spare := []string{t.TempDir(), t.TempDir()}, t.TempDir()
		o := store.Options{Engine: engine, Buckets: 2, Tokens: 16, Locations: disks, Archive: t.TempDir(), Memory: 8 << 20}
		s, dir, data := filled(t, o, 300)
		is(t, s.Close(), nil)
		is(t, os.RemoveAll(disks[1]), nil)
		is(t, errorOf(store.Open(ctx, dir, nil)), store.ErrCorrupt, "Options.Partial")
		s = open(t, dir, &store.Options{Partial: true, Memory: o.Memory})
		for i := range 10 {
			if err := s.Put(ctx, []byte(key(i)), nil); !errors.Is(err, store.ErrUnavailable) {
				is(t, err, nil)
				data[key(i)] = ""
			}
		}
		says(t, errorOf(s.Rebuild(ctx, nil, nil)), "is gone", "another location")
		must(s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{spare}}))(t)
		equal(t, filepath.Dir(must(s.Stats(ctx))(t).Buckets[1].Location), spare)
		holds(t, s, data)

		// The other dies under the open store, with writes for it in the journal.
		for i := range 20 {
			data[key(i)] = "late"
			is(t, s.Put(ctx, []byte(key(i)), []byte("late")), nil)
		}
		is(t, os.RemoveAll(disks[0]), nil)
		says(t, errors.New(must(s.Stats(ctx))(t).Buckets[0].Error), "unavailable")
		is(t, s.Checkpoint(ctx), nil)
		must(s.Rebuild(ctx, []int{0}, &rebalance.Options{Locations: []string{spare}, Engine: "bolt"}))(t)
		must(s.Resize(ctx, 3, nil))(t) // which no longer goes to a dead disk
		is(t, s.Close(), nil)
		holds(t, open(t, dir, &store.Options{Memory: o.Memory}), data)
	})
}

func TestADamagedBucketServesUntilItIsRebuilt(t *testing.T) {
	t.Parallel()
	s, dir, data := filled(t, store.Options{Buckets: 1, Tokens: 8, Archive: t.TempDir()}, 300)
	path := must(s.Stats(ctx))(t).Buckets[0].Location
	is(t, s.Close(), nil)
	is(t, os.WriteFile(path, bytes.ReplaceAll(must(os.ReadFile(path))(t), []byte("value-000007"), []byte("VALUE-000007")), 0o600), nil)
	s = open(t, dir, &store.Options{Memory: 256 << 10})
	is(t, errorOf(s.Get(ctx, []byte(key(7)))), store.ErrCorrupt)
	snapshot, calls := must(s.Snapshot(ctx))(t), 0
	must(s.Rebuild(ctx, []int{0}, &rebalance.Options{Progress: func(p rebalance.Progress) {
		if calls++; !p.Running {
			return
		}
		is(t, errorOf(s.Resize(ctx, 2, nil)), store.ErrUnavailable, "being rebuilt")
		says(t, errorOf(s.Rebuild(ctx, []int{0}, nil)), "another rebuild")
		equal(t, string(must(s.Get(ctx, []byte(key(8))))(t)), data[key(8)])
		is(t, s.DeleteRange(ctx, store.Range{Start: []byte(key(100 + calls)), End: []byte(key(101 + calls))}), nil)
		delete(data, key(100+calls))
		is(t, s.Checkpoint(ctx), nil)
	}}))(t)
	holds(t, s, data)
	same(t, must(collect(snapshot.Scan(ctx, store.Range{})))(t), sample(300))
	is(t, errorOf(os.Stat(path)), os.ErrNotExist)
}

// stopRebuild cancels a rebuild once it has half of its keys.
func (m *mortal) stopRebuild(ids ...int) {
	_, err := m.Rebuild(ctx, ids, &rebalance.Options{Progress: func(p rebalance.Progress) {
		if 2*p.Keys >= p.TotalKeys {
			m.StopMove()
		}
	}})
	is(m, err, rebalance.ErrStopped)
}

func TestARebuildGoesOnFromWhereItStopped(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 600)
	held := must(m.Stats(ctx))(t).Buckets[1].Keys
	m.kill(1)
	m.stopRebuild()
	m.crash()
	m.reopen()
	m.write()
	var written atomic.Int64
	m.intercept(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && serialOf(call.Location) == 3 {
			written.Add(int64(len(call.Ops) - 1))
		}
		return do()
	})
	must(m.Rebuild(ctx, nil, nil))(t)
	equal(t, written.Load() > 0 && written.Load() <= held/2, true)
	m.whole()
}

func TestAStoppedRebuildIsNotContinuedAfterAMove(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	m := newMortal(t, store.Options{}, 600)
	m.stopRebuild(1)
	must(m.Expand(ctx, 4, nil))(t)
	must(m.Rebuild(ctx, []int{1}, nil))(t)
	m.whole()
}

func TestAStoppedRebuildIsNotContinuedFromAnotherBase(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 600)
	m.stopRebuild(1)
	m.deleteRange(0, 300)
	is(t, m.Close(), nil)
	m.options.Archive = t.TempDir()
	m.reopen()
	is(t, m.SyncArchive(ctx), nil)
	must(m.Rebuild(ctx, []int{1}, nil))(t)
	m.whole()
}

func inFolder(paths []string, name string) []string {
	return slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return filepath.Base(filepath.Dir(path)) != name })
}

func TestARebuildNamesAPieceThatTheArchiveLacks(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	for range 2 {
		is(t, m.SyncArchive(ctx), nil)
		m.write()
	}
	m.kill(1)
	is(t, errors.Join(m.Checkpoint(ctx), m.SyncArchive(ctx)), nil)
	refused := 0
	// The store makes a new base once it finds the description or the last segment damaged, so those come last.
	pieces := snapshot(t, m.options.Archive)
	paths := slices.Sorted(maps.Keys(pieces))
	for _, path := range slices.Concat(inFolder(paths, "parts"), inFolder(paths, "log"), inFolder(paths, "bases")) {
		data := pieces[path]
		is(t, os.WriteFile(path, []byte(data[:len(data)/2]), 0o600), nil)
		_, err := m.Rebuild(ctx, []int{1}, nil)
		is(t, os.WriteFile(path, []byte(data), 0o600), nil)
		if err == nil { // it needed no such piece
			holds(t, m.Store, m.want)
			continue
		}
		is(t, err, store.ErrCorrupt, filepath.Base(path))
		refused++
		must(m.Rebuild(ctx, []int{1}, nil))(t)
	}
	equal(t, refused >= 2, true)
	m.whole()
}

func TestExpiredKeysAreRebuiltAndStayHidden(t *testing.T) {
	t.Parallel()
	var ahead atomic.Int64
	m := newMortal(t, *store.Options{}.WithClock(func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }), 130)
	m.write()
	is(t, m.Checkpoint(ctx), nil)
	m.kill(1)
	m.missing()
	ahead.Store(int64(2 * time.Hour))
	for k, value := range m.want {
		if value == "write 1" {
			delete(m.want, k)
		}
	}
	is(t, errorOf(m.Compact(ctx, nil, nil)), store.ErrUnavailable) // its sweep cannot end
	m.read()
	must(m.Rebuild(ctx, nil, nil))(t)
	equal(t, len(m.read()), 0)
	must(m.Compact(ctx, nil, nil))(t)
	m.whole()
}

func TestRecordsAreRebuiltDuringAMove(t *testing.T) {
	t.Parallel()
	dir, o := t.TempDir(), &store.Options{Buckets: 3, Archive: t.TempDir(), Memory: 64 << 10, Partial: true, Relaxed: true}
	r := openRecords(t, dir, o)
	add := func() error { return errorOf(r.Append(ctx, fmt.Appendf(nil, "%060d", r.Next()))) }
	for range 200 {
		is(t, add(), nil)
	}
	halfway(t, r.Core(), rebalance.Move{Kind: rebalance.Expand, Buckets: 4}, rebalance.Options{Rate: 50_000})
	for id := range 4 {
		for range 5 {
			is(t, add(), nil)
		}
		is(t, r.Sync(ctx), nil)
		is(t, os.Remove(must(r.Stats(ctx))(t).Buckets[id].Location), nil)
		is(t, r.Checkpoint(ctx), nil)
		for add() == nil {
		}
		is(t, add(), store.ErrUnavailable)
		equal(t, r.Next().Bucket(4), id)
		must(r.Rebuild(ctx, nil, nil))(t)
	}
	must(r.Resume(ctx, nil))(t)
	equal(t, must(r.Verify(ctx))(t).Keys, int64(r.Next()))
	for id := range r.Next() {
		equal(t, string(must(r.Get(ctx, id))(t)), fmt.Sprintf("%060d", id))
	}
}

func TestCloseEndsARebuild(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 600)
	m.kill(0)
	_, err := m.Rebuild(context.WithoutCancel(ctx), nil, &rebalance.Options{Rate: 1, Progress: func(p rebalance.Progress) {
		if p.Keys > 0 {
			is(t, m.Close(), nil)
		}
	}})
	is(t, err, store.ErrClosed)
	m.reopen()
	must(m.Rebuild(ctx, nil, nil))(t)
	m.whole()
}

func TestAGapAfterADiskDiedDoesNotStopItsRebuild(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	m.write()
	m.kill(1)
	is(t, m.Checkpoint(ctx), nil)
	m.write()
	is(t, m.SyncArchive(ctx), nil)
	end := m.outage()
	m.write()
	says(t, m.Close(), "the archive")
	for _, file := range must(filepath.Glob(filepath.Join(m.dir, "spool-*")))(t) {
		is(t, os.Remove(file), nil)
	}
	end()
	m.reopen()
	must(m.Rebuild(ctx, nil, nil))(t)
	equal(t, must(m.Stats(ctx))(t).Archive.Gaps, 1)
	m.whole()
}

func TestABucketIsRebuiltFromWritesThatWereNeverShipped(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	is(t, m.SyncArchive(ctx), nil)
	end := m.outage()
	m.write()
	is(t, m.Checkpoint(ctx), nil)
	m.deleteRange(20, 40)
	m.write()
	crashed := copyOf(t, m.dir)
	m.intercept(func(faults.Call, func() error) error { return context.Canceled })
	_ = m.Close()
	m.intercept(nil)
	is(t, errors.Join(os.RemoveAll(m.dir), os.Rename(crashed, m.dir)), nil)
	m.kill(2)
	m.reopen()
	equal(t, errorOf(m.Rebuild(ctx, nil, nil)) != nil, true)
	end()
	must(m.Rebuild(ctx, nil, nil))(t)
	m.whole()
}

func TestTheArchiveOfAMissingBucketCanBeMovedButNotLeft(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	is(t, m.Close(), nil)
	m.kill(1)
	for _, other := range []string{store.NoArchive, t.TempDir()} {
		is(t, errorOf(store.Open(ctx, m.dir, &store.Options{Partial: true, Archive: other})), store.ErrUnavailable, "needs its archive", "bucket 1")
	}
	is(t, os.Rename(m.options.Archive, m.options.Archive+".moved"), nil)
	m.options.Archive += ".moved"
	m.reopen()
	must(m.Rebuild(ctx, nil, nil))(t)
	m.whole()
}

// A mortalServer keeps buckets in memory. Once dead, it counts the tries to reach it.
type mortalServer struct {
	backend.Driver
	dead  atomic.Bool
	tries atomic.Int64
}

func (s *mortalServer) Locate(place, name string) (string, error) { return place + "/" + name, nil }

func (s *mortalServer) Acquire(context.Context, string, time.Duration) (backend.Lease, error) {
	return nil, errors.ErrUnsupported
}

func (s *mortalServer) Open(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	if s.dead.Load() {
		s.tries.Add(1)
		return nil, backend.ErrUnavailable
	}
	return s.Driver.Open(ctx, location, c)
}

func (s *mortalServer) Remove(ctx context.Context, location string) error {
	if s.dead.Load() {
		s.tries.Add(1)
		return backend.ErrUnavailable
	}
	return s.Driver.Remove(ctx, location)
}

// Each try on a real server takes ten seconds, for which checkpoints wait.
func TestARebuildTriesADeadServerOnlyToRemoveTheOldBucket(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { // no time passes, so nothing looks whether it is back
		server, scheme := &mortalServer{Driver: memory.New()}, fmt.Sprint("mortal", hookedEngines.Add(1))
		backend.Register(scheme, server)
		dir, want := t.TempDir(), sample(50)
		s := open(t, dir, &store.Options{Buckets: 2, Tokens: 8, Archive: t.TempDir(), Locations: []string{scheme + "://server/db", t.TempDir()}})
		load(t, s, want)
		is(t, s.Close(), nil)

		server.dead.Store(true)
		s = open(t, dir, &store.Options{Partial: true})
		equal(t, server.tries.Swap(0), 1)
		must(s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{t.TempDir()}}))(t)
		must(s.Compact(ctx, nil, nil))(t)
		equal(t, server.tries.Load(), 1)
		holds(t, s, want)
	})
}
