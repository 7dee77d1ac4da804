package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gofrs/flock"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestAnyBytesBehaveTheSameOnEveryEngine(t *testing.T) {
	effort.Slow(t)
	onEngines(t, func(t *testing.T, engine string) {
		dir := t.TempDir()
		s := open(t, dir, &store.Options{Engine: engine, Buckets: 2, Window: 1})
		data := contents{
			"empty": "", "\x00": "\x00", "\xff\xff\xff\xff\xff\xff\xff\xff": "meta", "!badger!head": "x",
			strings.Repeat("k", store.MaxKeySize): strings.Repeat("v", store.MaxValueSize),
		}
		load(t, s, data)
		is(t, s.Put(ctx, []byte("nil"), nil), nil)
		data["nil"] = ""
		must(s.Expand(ctx, 3, nil))(t)
		must(s.Compact(ctx, nil, nil))(t)
		is(t, s.Close(), nil)
		s = open(t, dir, nil)
		holds(t, s, data)
		equal(t, must(s.Get(ctx, []byte("nil")))(t) != nil, true)
	})
}

func TestWhatIsPastALimitIsRefusedWhole(t *testing.T) {
	s := open(t, t.TempDir(), nil)
	huge := make([]byte, store.MaxValueSize+1)
	is(t, s.Put(ctx, huge[:store.MaxKeySize+1], nil), store.ErrTooLarge, "up to 32000")
	is(t, s.Put(ctx, []byte("k"), huge), store.ErrTooLarge, "up to 33554432")
	says(t, s.Put(ctx, nil, nil), "empty key")
	var b store.Batch
	b.Put([]byte("first"), nil)
	b.Delete(nil)
	says(t, s.Write(ctx, &b), "entry 1", "empty key")
	for i := range 4 {
		b.Put([]byte(key(i)), huge[1:])
	}
	is(t, s.Write(ctx, &b), store.ErrTooLarge, "128 MiB")
	is(t, s.Update(ctx, func(tx *store.Tx) error {
		_, _ = tx.Put([]byte("small"), nil), tx.Put([]byte("k"), huge)
		return nil
	}), store.ErrTooLarge)
	holds(t, s, nil)
}

func TestCallersOwnTheirBytes(t *testing.T) {
	s := open(t, t.TempDir(), nil)
	k, v := []byte("key"), []byte("value")
	is(t, s.Put(ctx, k, v), nil)
	clear(k)
	clear(v)
	for range 2 {
		clear(must(s.Get(ctx, []byte("key")))(t))
		for e, err := range s.Scan(ctx, store.Range{}) {
			is(t, err, nil)
			_ = append(e.Key, "overrun"...)
			equal(t, string(e.Value), "value")
			clear(e.Value)
		}
		holds(t, s, contents{"key": "value"})
	}
}

func TestBadOptionsSayWhatIsAllowedAndCreateNothing(t *testing.T) {
	for want, o := range map[string]store.Options{
		"use 1 to 4":     {Buckets: 4, Window: 5},
		"use 0 to 3":     {Buckets: 4, First: 4},
		"use 1 to 1024":  {Buckets: 1025},
		"use 1 to 65536": {Tokens: -1},
		"use one of":     {Engine: "rocks"},
		"65536 or more":  {Memory: 100},
		"no store here":  {MustExist: true},
		"no store":       {ReadOnly: true},
	} {
		dir := filepath.Join(t.TempDir(), "store")
		says(t, errorOf(store.Open(ctx, dir, &o)), want)
		is(t, errorOf(os.Stat(dir)), fs.ErrNotExist)
	}
	says(t, errorOf(store.Open(ctx, "", nil)), "no location")
}

func TestAFailedCreationCanBeRepeated(t *testing.T) {
	dir, file := t.TempDir(), filepath.Join(t.TempDir(), "file")
	is(t, os.WriteFile(file, nil, 0o600), nil)
	says(t, errorOf(store.Open(ctx, dir, &store.Options{Locations: []string{dir, file}})), "is a file")
	holds(t, open(t, dir, nil), nil)
}

func TestTheCreatingCallKeepsWorkingAndNoOtherDoes(t *testing.T) {
	created := store.Options{Buckets: 4, Window: 2, First: 3, Tokens: 30, Engine: "bolt", Separator: "/"}
	s, dir, data := filled(t, created, 50)
	must(s.Expand(ctx, 6, nil))(t)
	is(t, s.Close(), nil)
	before := snapshot(t, dir)
	for _, o := range []store.Options{{Buckets: 5}, {Window: 3}, {First: 1}, {Tokens: 64}, {Engine: "badger"}, {Separator: ":"}} {
		says(t, errorOf(store.Open(ctx, dir, &o)), "the options ask for")
	}
	is(t, errorOf(store.OpenRecords(ctx, dir, nil)), store.ErrWrongKind, "use Open")
	same(t, snapshot(t, dir), before)
	for _, o := range []store.Options{created, {}, {Buckets: 6}} {
		s := open(t, dir, &o)
		holds(t, s, data)
		is(t, s.Close(), nil)
	}
}

func TestASecondOpenerIsLockedOutOrStandsBy(t *testing.T) {
	s, dir, data := filled(t, store.Options{}, 5)
	is(t, errorOf(store.Open(ctx, dir, nil)), store.ErrLocked, "locked")
	is(t, errorOf(store.Open(ctx, dir, &store.Options{ReadOnly: true})), store.ErrLocked)
	brief, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
	defer cancel()
	is(t, errorOf(store.Open(brief, dir, &store.Options{Standby: true})), context.DeadlineExceeded)
	time.AfterFunc(10*time.Millisecond, func() { _ = s.Close() })
	holds(t, open(t, dir, &store.Options{Standby: true}), data)
}

func TestCallsAfterCloseGetErrClosed(t *testing.T) {
	s, _, _ := filled(t, store.Options{Window: 1}, 5)
	is(t, errors.Join(s.Close(), s.Close()), nil)
	k, nothing := []byte("k"), func(*store.Tx) error { return nil }
	for _, err := range []error{
		errorOf(s.Get(ctx, k)), s.Put(ctx, k, k), s.Delete(ctx, k), s.Write(ctx, nil), s.Update(ctx, nothing), s.View(ctx, nothing),
		errorOf(dump(s)), errorOf(s.Stats(ctx)), errorOf(s.Verify(ctx)), errorOf(s.Repair(ctx)), errorOf(s.Spread(ctx, nil)),
		errorOf(s.Plan(ctx, spread, nil)), s.Sync(ctx), s.Checkpoint(ctx), s.Backup(ctx, io.Discard), errorOf(s.Load(ctx, s.Scan(ctx, store.Range{}))),
	} {
		is(t, err, store.ErrClosed)
	}
}

func descriptors(t *testing.T) int {
	if runtime.GOOS != "linux" {
		return 0
	}
	return len(must(os.ReadDir("/proc/self/fd"))(t))
}

// TestMain checks that no goroutine is left.
func TestCloseUnderLoadLosesNothingAndLeavesNothingOpen(t *testing.T) {
	for _, engine := range diskEngines {
		dir, before := t.TempDir(), descriptors(t)
		s := open(t, dir, &store.Options{Engine: engine, Buckets: 3, Window: 1, Tokens: 12, Memory: 64 << 10})
		var users sync.WaitGroup
		var acknowledged sync.Map
		until := func(call func(i int) error) {
			users.Go(func() {
				var err error
				for i := 0; err == nil; i++ {
					err = call(i)
				}
				if !errors.Is(err, store.ErrClosed) {
					t.Error(err)
				}
			})
		}
		for w := range 8 {
			until(func(i int) error {
				err := s.Put(ctx, []byte(key(i*8+w)), make([]byte, 100))
				if err == nil {
					acknowledged.Store(key(i*8+w), true)
				}
				if w == 0 && i == 100 {
					return errors.Join(s.Close(), store.ErrClosed)
				}
				return err
			})
		}
		until(func(i int) error { return errorOf(s.Resize(ctx, 2+i%3, nil)) })
		until(func(int) error { return errorOf(s.Verify(ctx)) })
		until(func(int) error { return errorOf(dump(s)) })
		until(func(int) error { return s.Backup(ctx, io.Discard) })
		users.Wait()
		equal(t, descriptors(t) <= before, true)
		s = open(t, dir, nil)
		for k := range acknowledged.Range {
			must(s.Get(ctx, []byte(k.(string))))(t)
		}
		must(s.Verify(ctx))(t)
		is(t, s.Close(), nil)
	}
}

func TestReadOnlyChangesNoByte(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		s, dir, data := filled(t, store.Options{Engine: engine, Buckets: 3, Window: 1}, 300)
		halfway(t, s.Core(), spread, rebalance.Options{})
		is(t, s.Close(), nil)
		before := snapshot(t, dir)
		s = open(t, dir, &store.Options{ReadOnly: true})
		holds(t, s, data)
		must(s.Plan(ctx, spread, nil))(t)
		is(t, s.Backup(ctx, io.Discard), nil)
		is(t, s.Put(ctx, []byte("k"), nil), store.ErrReadOnly)
		is(t, errorOf(s.Resume(ctx, nil)), store.ErrReadOnly)
		is(t, errorOf(store.Open(ctx, dir, nil)), store.ErrLocked)
		is(t, s.Close(), nil)
		same(t, snapshot(t, dir), before)
	})
}

func TestReadOnlySeesTheJournalOfACrashedStore(t *testing.T) {
	s, dir, data := filled(t, store.Options{}, 20)
	is(t, s.Put(ctx, []byte("late"), []byte("v")), nil)
	data["late"] = "v"
	crashed := copyOf(t, dir)
	before := snapshot(t, crashed)
	for range 2 { // readers share
		holds(t, open(t, crashed, &store.Options{ReadOnly: true}), data)
	}
	same(t, snapshot(t, crashed), before)
}

func TestSyncMakesRelaxedWritesDurable(t *testing.T) {
	s, dir, data := filled(t, store.Options{Relaxed: true}, 0)
	data["k"] = "v"
	is(t, errors.Join(s.Put(ctx, []byte("k"), []byte("v")), s.Sync(ctx)), nil)
	holds(t, open(t, copyOf(t, dir), nil), data)
}

func TestBucketsGoWhereTheyAreToldAndCostNothingUntilThen(t *testing.T) {
	root := t.TempDir()
	disks := []string{filepath.Join(root, "disk"), filepath.Join(root, "store", "inner")}
	s := open(t, filepath.Join(root, "store"), &store.Options{Buckets: 4, Window: 2, First: 3, Locations: disks})
	load(t, s, sample(100))
	for i, b := range must(s.Stats(ctx))(t).Buckets {
		equal(t, filepath.Dir(b.Location), disks[i%2])
		equal(t, errorOf(os.Stat(b.Location)) == nil, i == 3 || i == 0)
		equal(t, b.Keys > 0, i == 3 || i == 0)
	}
	is(t, s.Close(), nil)
	is(t, os.Rename(filepath.Join(root, "store"), filepath.Join(root, "renamed")), nil)
	s = open(t, filepath.Join(root, "renamed"), nil)
	must(s.Spread(ctx, nil))(t)
	holds(t, s, sample(100))
	is(t, errorOf(os.Stat(filepath.Join(root, "store"))), fs.ErrNotExist)
}

func TestFilesArePrivate(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		dir := filepath.Join(t.TempDir(), "store")
		load(t, open(t, dir, &store.Options{Engine: engine, Buckets: 1}), sample(3))
		for _, path := range append(must(filepath.Glob(dir+"/*"))(t), dir) {
			if mode := must(os.Stat(path))(t).Mode(); mode&0o077 != 0 && runtime.GOOS != "windows" {
				t.Errorf("%s has mode %v", path, mode)
			}
		}
	})
}

func TestLoadKeepsWhatCameBeforeAnError(t *testing.T) {
	s := open(t, t.TempDir(), &store.Options{Memory: 64 << 10})
	want, buf := contents{}, []byte{}
	n, err := s.Load(ctx, func(yield func(store.Entry, error) bool) {
		for i := range 1000 {
			buf = fmt.Append(buf[:0], i%700, i)
			k, v, _ := bytes.Cut(buf, []byte(" "))
			want[string(k)] = string(v)
			yield(store.Entry{Key: k, Value: v}, nil)
		}
		yield(store.Entry{}, io.ErrUnexpectedEOF)
	})
	is(t, err, io.ErrUnexpectedEOF)
	equal(t, n, 1000)
	holds(t, s, want)
}

func TestStoreLinksOnlySmallModules(t *testing.T) {
	out := must(exec.Command("go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", ".").Output())(t)
	// A program that imports store links at most nine modules, this one included.
	allowed := [9]string{
		"github.com/ringshard/ringshard", "go.etcd.io/bbolt", "github.com/cenkalti/backoff/v5", "github.com/cespare/xxhash/v2",
		"github.com/gofrs/flock", "github.com/tidwall/btree", "golang.org/x/sync", "golang.org/x/sys", "golang.org/x/time",
	}
	for module := range strings.FieldsSeq(string(out)) {
		if !slices.Contains(allowed[:], module) {
			t.Errorf("store links %s", module)
		}
	}
}

func TestReopeningIsNotLockedOutByAChildBeingStarted(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		s, dir, _ := filled(t, store.Options{Engine: engine, Buckets: 1}, 1)
		bucket := must(s.Stats(ctx))(t).Buckets[0].Location
		is(t, s.Close(), nil)
		// Until it execs, a child holds its parent's locks as this does.
		lock := flock.New(bucket, flock.SetFlag(os.O_RDONLY))
		is(t, lock.Lock(), nil)
		time.AfterFunc(100*time.Millisecond, func() { _ = lock.Close() })
		open(t, dir, nil)
	})
}

func TestACopyThatSharesBucketsCannotChangeThem(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 2, Locations: []string{t.TempDir()}}, 10)
	is(t, s.Close(), nil)
	twin := copyOf(t, dir)
	says(t, errorOf(store.Open(ctx, twin, nil)), "is a copy of the store in "+dir)
	is(t, os.RemoveAll(dir), nil)
	holds(t, open(t, twin, nil), data)
}
