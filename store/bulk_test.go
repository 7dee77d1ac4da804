package store_test

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/store"
)

// numbered gives puts that overwrite each other, and what the first n of them leave.
type numbered struct{ puts, keys int }

func (l numbered) entry(i int) (k, v string) { return key(i * 7919 % l.keys), fmt.Sprintf("%090d", i) }

func (l numbered) all(before func(i int) error) iter.Seq2[store.Entry, error] {
	return func(yield func(store.Entry, error) bool) {
		for i := range l.puts {
			k, v := l.entry(i)
			if !yield(store.Entry{Key: []byte(k), Value: []byte(v)}, before(i)) {
				return
			}
		}
	}
}

func (l numbered) first(n int, over contents) contents {
	data := maps.Clone(over)
	for i := range n {
		k, v := l.entry(i)
		data[k] = v
	}
	return data
}

func goOn(int) error { return nil }

func locations(t *testing.T, s *store.Store) (all []string) {
	for _, b := range must(s.Stats(ctx))(t).Buckets {
		all = append(all, b.Location)
	}
	return all
}

func TestASortedLoadMergesWithTheStoreAndLeavesOneSetOfBuckets(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		o := store.Options{Engine: engine, Buckets: 3, Window: 2, Memory: 1 << 20, Ordered: engine == "pebble"}
		s, dir, data := filled(t, o, 3000)
		is(t, s.Close(), nil)
		s, l := open(t, dir, o.SortingAfter(10_000)), numbered{5000, 2000}
		before := locations(t, s)
		n, err := s.Load(ctx, l.all(func(i int) error {
			switch i {
			case 1000: // a write that has returned is older than the entries after it
				return s.DeleteRange(ctx, store.Range{Start: []byte(key(2900))})
			case 4500:
				return os.ErrInvalid
			}
			return nil
		}))
		is(t, err, os.ErrInvalid)
		equal(t, n, 4500)
		maps.DeleteFunc(data, func(k, _ string) bool { return k >= key(2900) })
		holds(t, s, l.first(4500, data))
		equal(t, locations(t, s)[0] != before[0] && len(must(filepath.Glob(dir+"/bucket-*"))(t)) == 2, true)
		must(s.Spread(ctx, nil))(t)
		is(t, s.Close(), nil)
		holds(t, open(t, dir, nil), l.first(4500, data))
	})
}

func TestASortedLoadChangesNoSnapshotOrTransaction(t *testing.T) {
	effort.Slow(t)
	for _, writable := range []bool{false, true} {
		s, _, data := filled(t, *store.Options{Buckets: 2, Memory: 1 << 20}.SortingAfter(10_000), 10)
		tx, l := must(s.Begin(ctx, writable))(t), numbered{3000, 2000}
		same(t, must(collect(tx.Scan(prefix(key(9)))))(t), contents{key(9): data[key(9)]})
		equal(t, must(s.Load(ctx, l.all(goOn)))(t), 3000)
		if got, err := collect(tx.Scan(store.Range{})); writable {
			is(t, err, store.ErrConflict)
		} else {
			same(t, must(got, err)(t), data)
		}
		holds(t, s, l.first(3000, data))
	}
}

func TestKeysOfASortedLoadExpire(t *testing.T) {
	var c clock
	s := open(t, t.TempDir(), store.Options{Buckets: 2, Memory: 1 << 20}.SortingAfter(1).WithClock(c.now))
	must(s.LoadItems(ctx, func(yield func(store.Item, error) bool) {
		for e, err := range (numbered{2000, 2000}).all(goOn) {
			yield(store.Item{Entry: e, Expires: c.now().Add(time.Second)}, err)
		}
	}))(t)
	c.seconds.Add(1)
	must(s.Compact(ctx, nil, nil))(t)
	holds(t, s, contents{})
}

func TestASortedLoadKeepsAFirstPartWhereverItIsKilled(t *testing.T) {
	t.Parallel()
	name, setHook := hooked(t, "bolt")
	o, l := store.Options{Engine: name, Buckets: 2, Tokens: 8, Memory: 1 << 20}.SortingAfter(20_000), numbered{1000, 800}
	dir, images := t.TempDir(), []string{}
	s := open(t, dir, o)
	var mu sync.Mutex
	setHook(func(call faults.Call, do func() error) error {
		mu.Lock()
		defer mu.Unlock()
		if call.Name == "apply" || call.Name == "create" || call.Name == "remove" {
			images = append(images, copyOf(t, dir))
		}
		return do()
	})
	must(s.Load(ctx, l.all(goOn)))(t)
	setHook(nil)
	is(t, s.Close(), nil)
	parts := map[int]bool{}
	for _, image := range images {
		killed, n := open(t, image, nil), 0
		for _, v := range must(dump(killed))(t) {
			n = max(n, must(strconv.Atoi(v))(t)+1)
		}
		holds(t, killed, l.first(n, contents{}))
		equal(t, len(must(filepath.Glob(image+"/bucket-*"))(t)), 2)
		parts[n] = true
		is(t, killed.Close(), nil)
	}
	equal(t, len(parts) == 2 && parts[l.puts], true)
}

func TestASortedLoadThatCannotWriteItsBucketsGoesThroughTheJournal(t *testing.T) {
	name, setHook := hooked(t, "bolt")
	dir, l := t.TempDir(), numbered{3000, 2000}
	s := open(t, dir, store.Options{Engine: name, Buckets: 2, Memory: 1 << 20}.SortingAfter(10_000))
	before := locations(t, s)
	setHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 1 && !slices.Contains(before, call.Location) {
			call.Ops[0].Value = nil // and the new bucket does not read back
		}
		return do()
	})
	equal(t, must(s.Load(ctx, l.all(goOn)))(t), 3000)
	holds(t, s, l.first(3000, contents{}))
	equal(t, fmt.Sprint(must(filepath.Glob(dir+"/bucket-*"))(t)), fmt.Sprint(before))
}

func TestATransactionThatCommitsWhileBucketsAreRewrittenDoesNotUndoALoadedPut(t *testing.T) {
	name, setHook := hooked(t, "bolt")
	s := open(t, t.TempDir(), store.Options{Engine: name, Buckets: 2, Memory: 1 << 20}.SortingAfter(1))
	l, old := numbered{2000, 2000}, locations(t, s)
	putIfAbsent := sync.OnceValue(func() error {
		return s.Update(ctx, func(tx *store.Tx) error {
			if _, err := tx.Get([]byte(key(0))); !errors.Is(err, store.ErrNotFound) {
				return err
			}
			return tx.Put([]byte(key(0)), []byte("default"))
		})
	})
	setHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 1 && !slices.Contains(old, call.Location) {
			return cmp.Or(putIfAbsent(), do())
		}
		return do()
	})
	must(s.Load(ctx, l.all(goOn)))(t)
	holds(t, s, l.first(l.puts, contents{}))
}
