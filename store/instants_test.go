package store_test

import (
	"archive/zip"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// These tests are about snapshots, transactions that scan, range deletes and expiry.

// inLayouts runs a test on a default and an ordered store.
func inLayouts(t *testing.T, test func(t *testing.T, o store.Options)) {
	for _, ordered := range []bool{false, true} {
		t.Run(fmt.Sprint("ordered ", ordered), func(t *testing.T) {
			t.Parallel()
			test(t, store.Options{Buckets: 3, Tokens: 30, Ordered: ordered})
		})
	}
}

func prefix(p string) store.Range { return store.Range{Prefix: []byte(p), Order: store.KeyOrder} }

func TestOfTwoTransactionsThatFindEachOthersRangeEmptyOneCommits(t *testing.T) {
	inLayouts(t, func(t *testing.T, o store.Options) {
		s := open(t, t.TempDir(), &o)
		a, b := must(s.Begin(ctx, true))(t), must(s.Begin(ctx, true))(t)
		equal(t, len(must(collect(a.Scan(prefix("a"))))(t))+len(must(collect(b.Scan(prefix("b"))))(t)), 0)
		is(t, errors.Join(a.Put([]byte("b1"), nil), b.Put([]byte("a1"), nil), a.Commit(), a.Rollback()), nil)
		is(t, b.Commit(), store.ErrConflict)
		is(t, b.Commit(), store.ErrClosed)
		holds(t, s, contents{"b1": ""})
	})
}

func TestAScanThatStopsEarlyHasReadOnlyThatFar(t *testing.T) {
	inLayouts(t, func(t *testing.T, o store.Options) {
		s, _, _ := filled(t, o, 20)
		for other, want := range map[string]error{key(5): nil, "key-": store.ErrConflict} {
			tx := must(s.Begin(ctx, true))(t)
			for e, err := range tx.Scan(prefix("key-")) {
				is(t, errors.Join(err, tx.Delete(e.Key)), nil)
				break
			}
			is(t, s.Put(ctx, []byte(other), nil), nil)
			is(t, tx.Commit(), want)
		}
	})
}

func TestAnUpdateThatScansEndsInFourRunsAndMayHoldAView(t *testing.T) {
	inLayouts(t, func(t *testing.T, o store.Options) {
		s, runs, held := open(t, t.TempDir(), &o), 0, make(chan error, 1)
		is(t, s.Update(ctx, func(tx *store.Tx) error {
			found, err := collect(tx.Scan(prefix("k")))
			if runs++; runs < 4 {
				is(t, s.Put(ctx, []byte(key(runs)), nil), nil)
			} else {
				go func() { held <- s.DeleteRange(ctx, prefix("k")) }()
			}
			views := 0
			is(t, s.View(ctx, func(*store.Tx) error {
				views++
				return s.View(ctx, func(*store.Tx) error { return s.Checkpoint(ctx) })
			}), nil)
			equal(t, views, 1)
			return errors.Join(err, tx.Put([]byte("count"), fmt.Append(nil, len(found))))
		}), nil)
		is(t, <-held, nil)
		equal(t, runs, 4)
		holds(t, s, contents{"count": "3"})
	})
}

func TestATransactionEndsWithItsContextOrItsPanic(t *testing.T) {
	s := open(t, t.TempDir(), nil)
	short, cancel := context.WithCancel(ctx)
	reader, writer := must(s.Begin(short, false))(t), must(s.Begin(short, true))(t)
	is(t, writer.Put([]byte("k"), nil), nil)
	is(t, reader.Put([]byte("k"), nil), store.ErrReadOnly)
	cancel()
	is(t, writer.Commit(), context.Canceled)
	is(t, errors.Join(reader.Rollback(), reader.Rollback()), nil)
	func() {
		defer func() { equal(t, recover(), "the caller's") }()
		_ = s.View(ctx, func(tx *store.Tx) error {
			says(t, tx.Commit(), "ends with its function")
			equal(t, must(s.Stats(ctx))(t).Snapshots, 1)
			panic("the caller's")
		})
	}()
	equal(t, must(s.Stats(ctx))(t).Snapshots, 0)
	holds(t, s, contents{})
}

func TestAMoveCannotCarryARecordPastARangeDelete(t *testing.T) {
	inLayouts(t, func(t *testing.T, o store.Options) {
		name, setHook := hooked(t, "memory")
		o.Engine, o.Memory = name, 64<<10
		s, _, data := filled(t, o, 2000)
		// Each step of the move waits for a commit of the checkpoint, so they take turns.
		turn, moved := make(chan struct{}, 1), make(chan error)
		begun := make(chan struct{})
		begin := sync.OnceFunc(func() { close(begun) })
		go func() {
			moved <- errorOf(s.Expand(ctx, 4, &rebalance.Options{Progress: func(rebalance.Progress) { begin(); <-turn }}))
		}()
		<-begun
		is(t, s.DeleteRange(ctx, store.Range{Start: []byte(key(100))}), nil)
		maps.DeleteFunc(data, func(k, _ string) bool { return k >= key(100) })
		setHook(func(call faults.Call, do func() error) error {
			if call.Name == "apply" {
				select {
				case turn <- struct{}{}:
				default:
				}
			}
			return do()
		})
		is(t, s.Checkpoint(ctx), nil)
		setHook(nil)
		holds(t, s, data)
		close(turn)
		is(t, <-moved, nil)
		holds(t, s, data)
	})
}

func TestNestedRangeDeletesCommitAndReplayWithinMemory(t *testing.T) {
	const n, memory = 100_000, 64 << 20
	s, dir, data := filled(t, store.Options{Memory: memory, Relaxed: true}, 10)
	var b store.Batch
	for i := range n {
		if b.DeleteRange(store.Range{Start: fmt.Appendf(nil, "a%06d", n-i), End: fmt.Appendf(nil, "key-000000%06d", i)}); i%50 == 49 {
			is(t, s.Write(ctx, &b), nil)
			b = store.Batch{}
		}
	}
	is(t, s.Sync(ctx), nil)
	delete(data, key(0))
	replayed := open(t, copyOf(t, dir), &store.Options{Memory: memory})
	backlog := must(replayed.Stats(ctx))(t).Backlog
	equal(t, backlog <= memory/2, true)
	holds(t, replayed, data)
}

// A clock is a time that only the test moves.
type clock struct{ seconds atomic.Int64 }

func (c *clock) now() time.Time { return time.Unix(1e9+c.seconds.Load(), 0) }

func TestAnExpiredKeyDoesNotBringAnOlderValueBack(t *testing.T) {
	var c clock
	s, dir, data := filled(t, *store.Options{}.WithClock(c.now), 2)
	is(t, s.PutTTL(ctx, []byte(key(0)), []byte("short"), time.Second), nil)
	is(t, errors.Join(s.PutTTL(ctx, []byte(key(1)), nil, time.Second), s.Put(ctx, []byte(key(1)), []byte(data[key(1)]))), nil)
	equal(t, must(s.GetItem(ctx, []byte(key(0))))(t).Expires, c.now().Add(time.Second))
	killed := open(t, copyOf(t, dir), store.Options{}.WithClock(c.now))
	c.seconds.Add(1)
	delete(data, key(0))
	same(t, must(dump(killed))(t), data)
	must(killed.Compact(ctx, nil, nil))(t)
	c.seconds.Add(-1) // what is deleted stays so
	holds(t, killed, data)
}

func TestARefreshBetweenTheSweepsScanAndItsDeleteSurvives(t *testing.T) {
	var c clock
	name, setHook := hooked(t, "memory")
	s := open(t, t.TempDir(), store.Options{Engine: name}.WithClock(c.now))
	is(t, errors.Join(s.PutTTL(ctx, []byte("k"), []byte("old"), time.Second), s.Checkpoint(ctx)), nil)
	refresh := sync.OnceValue(func() error { return s.PutTTL(ctx, []byte("k"), []byte("new"), time.Hour) })
	setHook(func(call faults.Call, do func() error) error {
		err := do()
		if call.Name == "get" { // the sweep's transaction has read the old value
			err = cmp.Or(refresh(), err)
		}
		return err
	})
	c.seconds.Add(1)
	must(s.Compact(ctx, nil, nil))(t)
	holds(t, s, contents{"k": "new"})
}

func TestExpiredKeysAreDeletedWithoutBeingAskedForAlsoAfterReopening(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		o := &store.Options{Engine: "memory", Tokens: 16}
		s := open(t, dir, o)
		for i := range 30 {
			is(t, s.PutTTL(ctx, []byte(key(i)), nil, time.Duration(1+i/10)*time.Minute), nil)
		}
		for _, want := range []int64{20, 10, 0} {
			time.Sleep(time.Minute + 15*time.Second)
			equal(t, must(s.Stats(ctx))(t).Keys, want)
			is(t, s.Close(), nil)
			s = open(t, dir, o)
		}
	})
}

func TestATimeOrARangeThatMakesNoSenseIsRefused(t *testing.T) {
	s, _, data := filled(t, store.Options{}, 3)
	for _, ttl := range []time.Duration{0, -time.Second, math.MaxInt64} {
		var b store.Batch
		b.Delete([]byte(key(0)))
		b.PutTTL([]byte("k"), nil, ttl)
		says(t, s.PutTTL(ctx, []byte("k"), nil, ttl), "never expires")
		says(t, s.Write(ctx, &b), "entry 1", "never expires")
		says(t, s.Update(ctx, func(tx *store.Tx) error { _ = tx.PutTTL([]byte("k"), nil, ttl); return tx.Delete([]byte(key(0))) }), "never expires")
	}
	says(t, s.DeleteRange(ctx, store.Range{After: s.Cursor([]byte("a"))}), "no cursor")
	is(t, s.DeleteRange(ctx, store.Range{Start: make([]byte, 40_000)}), store.ErrTooLarge)
	is(t, s.DeleteRange(ctx, store.Range{Start: []byte("z"), End: []byte("a")}), nil)
	holds(t, s, data)
	says(t, errorOf(store.OpenRecords(ctx, t.TempDir(), &store.Options{Ordered: true})), "ID order")
}

type writeFunc func([]byte) (int, error)

func (f writeFunc) Write(p []byte) (int, error) { return f(p) }

func TestABackupIsOneInstantBehindAStalledWriter(t *testing.T) {
	effort.Slow(t)
	inLayouts(t, func(t *testing.T, o store.Options) {
		o.Memory = 256 << 10
		s, _, data := filled(t, o, 1500)
		var backup bytes.Buffer
		is(t, s.Backup(ctx, writeFunc(func(p []byte) (int, error) {
			if backup.Len() == 0 {
				is(t, s.DeleteRange(ctx, prefix("key-0001")), nil)
				load(t, s, sample(3000))
				must(s.Resize(ctx, 5, nil))(t)
			}
			return backup.Write(p)
		})), nil)
		dir := t.TempDir()
		is(t, store.Restore(ctx, dir, &backup, nil), nil)
		holds(t, open(t, dir, &store.Options{Ordered: o.Ordered, Unordered: !o.Ordered}), data)
	})
}

func TestABackupFailsIfRecordsAreGone(t *testing.T) {
	name, setHook := hooked(t, "memory")
	s, _, _ := filled(t, store.Options{Engine: name}, 50)
	setHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 1 {
			call.Ops[0].Value = nil
		}
		return do()
	})
	is(t, errors.Join(s.Put(ctx, []byte("lost"), nil), s.Checkpoint(ctx)), nil)
	var backup bytes.Buffer
	is(t, s.Backup(ctx, &backup), store.ErrCorrupt, "hold 50 keys", "say 51")
	is(t, store.Restore(ctx, t.TempDir(), &backup, nil), store.ErrCorrupt)

	snapshot := must(s.Snapshot(ctx))(t)
	must(s.Repair(ctx))(t)
	is(t, errorOf(snapshot.Get(ctx, []byte("lost"))), store.ErrClosed, "repaired")
}

func TestTheUpgradeSurvivesAFaultAtAnyCallAndReadOnlyMakesNone(t *testing.T) {
	files, old := must(zip.OpenReader(fixturePath(1)))(t), t.TempDir()
	is(t, errors.Join(os.CopyFS(old, must(fs.Sub(files, "keys"))(t)), files.Close()), nil)
	before := snapshot(t, old)
	s := open(t, old, &store.Options{ReadOnly: true})
	holds(t, s, fixtureKeys())
	is(t, s.Close(), nil)
	same(t, snapshot(t, old), before)

	for n, upgraded := 1, false; !upgraded; n++ {
		dir, folder := copyOf(t, old), &dyingFolder{calls: n}
		folder.Folder = disk.Dir(dir)
		if s, err := store.Open(ctx, dir, store.Options{}.InFolder(folder)); err == nil {
			upgraded = s.DeleteRange(ctx, prefix("none")) == nil
			equal(t, !upgraded || strings.HasPrefix(snapshot(t, dir)[filepath.Join(dir, "MANIFEST")], "ringshard 3 "), true)
			folder.calls = 0
			_ = s.Close()
		}
		s := open(t, dir, nil)
		holds(t, s, fixtureKeys())
		is(t, s.Close(), nil)
	}
}

// A dyingFolder does nothing more after some calls, as if its process had been killed.
type dyingFolder struct {
	disk.Folder
	calls int
}

func (f *dyingFolder) do(call func() error) error {
	if f.calls--; f.calls < 0 {
		return faults.ErrInjected
	}
	return call()
}

func (f *dyingFolder) Open(name string, flag int) (file disk.File, err error) {
	err = f.do(func() error { file, err = f.Folder.Open(name, flag); return err })
	return file, err
}

func (f *dyingFolder) Rename(from, to string) error {
	return f.do(func() error { return f.Folder.Rename(from, to) })
}

func (f *dyingFolder) Sync() error { return f.do(f.Folder.Sync) }

// A read that looked at the pending tables just before such a batch goes on to the bucket at any time.
func TestAKeyThatABatchDeletesByRangeAndPutsAgainNeverLeavesItsBucket(t *testing.T) {
	inLayouts(t, func(t *testing.T, o store.Options) {
		name, setHook := hooked(t, "memory")
		o.Engine = name
		s, _, _ := filled(t, o, 10)
		setHook(func(call faults.Call, do func() error) error {
			if slices.ContainsFunc(call.Ops, func(op backend.Op) bool { return op.Value == nil && bytes.HasSuffix(op.Key, []byte(key(1))) }) {
				return errors.New("the key has left its bucket")
			}
			return do()
		})
		var b store.Batch
		b.DeleteRange(store.Range{})
		b.Put([]byte(key(1)), []byte("again"))
		is(t, errors.Join(s.Write(ctx, &b), s.Checkpoint(ctx)), nil)
		holds(t, s, contents{key(1): "again"})
	})
}
