package store_test

import (
	"context"
	"flag"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/badger"
	_ "github.com/ringshard/ringshard/backend/pebble"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

var (
	soak = effort.Soak
	ctx  = context.Background()

	diskEngines []string // set by TestMain
)

func TestMain(m *testing.M) {
	storetest.RunIfOwner()
	flag.Parse()
	diskEngines = []string{"bolt", "badger", "pebble"}
	if testing.Short() {
		diskEngines = diskEngines[:1]
	}
	setRapidDefaults()
	// When Badger's Open fails, as its first after a kill may, it leaves two idle goroutines.
	goleak.VerifyTestMain(m, goleak.IgnoreCurrent(),
		goleak.IgnoreTopFunction("github.com/dgraph-io/badger/v4.(*DB).monitorCache"),
		goleak.IgnoreTopFunction("github.com/dgraph-io/ristretto/v2/z.(*AllocatorPool).freeupAllocators"))
}

// fataler is a *testing.T or a *rapid.T.
type fataler = assert.T

// These tests assert on almost every line, so they use short names.
var is, says = assert.Is, assert.Says

func must[T any](value T, err error) func(fataler) T { return assert.Must(value, err) }

func errorOf[T any](_ T, err error) error { return err }

func equal[T comparable](t fataler, got, want T) {
	t.Helper()
	assert.Equal(t, got, want)
}

func onEngines(t *testing.T, test func(t *testing.T, engine string)) {
	for _, engine := range diskEngines {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			test(t, engine)
		})
	}
}

// open opens a store that is closed when the test ends.
func open(t *testing.T, dir string, o *store.Options) *store.Store {
	t.Helper()
	s := must(store.Open(ctx, dir, o))(t)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func openRecords(t *testing.T, dir string, o *store.Options) *store.Records {
	t.Helper()
	r := must(store.OpenRecords(ctx, dir, o))(t)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

type contents = map[string]string

func key(i int) string { return fmt.Sprintf("key-%06d", i) }

func sample(n int) contents {
	data := contents{}
	for i := range n {
		data[key(i)] = fmt.Sprintf("value-%06d-%s", i, strings.Repeat("v", 80))
	}
	return data
}

func load(t fataler, s *store.Store, data contents) {
	t.Helper()
	equal(t, must(s.Load(ctx, func(yield func(store.Entry, error) bool) {
		for k, v := range data {
			if !yield(store.Entry{Key: []byte(k), Value: []byte(v)}, nil) {
				return
			}
		}
	}))(t), int64(len(data)))
}

// filled returns a new store of n keys, all in its buckets, and its folder.
func filled(t *testing.T, o store.Options, n int) (*store.Store, string, contents) {
	t.Helper()
	dir, data := t.TempDir(), sample(n)
	s := open(t, dir, &o)
	load(t, s, data)
	is(t, s.Checkpoint(ctx), nil)
	return s, dir, data
}

func dump(s *store.Store) (contents, error) { return collect(s.Scan(ctx, store.Range{})) }

func collect(scan iter.Seq2[store.Entry, error]) (contents, error) {
	data := contents{}
	for e, err := range scan {
		if err != nil {
			return nil, err
		}
		if _, again := data[string(e.Key)]; again {
			return nil, fmt.Errorf("the scan gave %q twice", e.Key)
		}
		data[string(e.Key)] = string(e.Value)
	}
	return data, nil
}

func same(t fataler, got, want contents) {
	t.Helper()
	for _, k := range slices.Concat(slices.Collect(maps.Keys(want)), slices.Collect(maps.Keys(got))) {
		g, has := got[k]
		if w, should := want[k]; g != w || has != should {
			t.Fatalf("key %.40q holds %.40q (%v), want %.40q (%v)", k, g, has, w, should)
		}
	}
}

// holds checks that a store is sound and has just these contents.
func holds(t fataler, s *store.Store, want contents) {
	t.Helper()
	same(t, must(dump(s))(t), want)
	equal(t, must(s.Stats(ctx))(t).Keys, int64(len(want)))
	equal(t, must(s.Verify(ctx))(t).Keys, int64(len(want)))
}

// halfway runs a move in small steps, and cancels it once half of its keys have moved.
func halfway(t fataler, s *store.Core, move rebalance.Move, o rebalance.Options) {
	t.Helper()
	moving, cancel := context.WithCancel(ctx)
	defer cancel()
	o.Progress = func(p rebalance.Progress) {
		if s.SetMoveRate(p.TotalBytes * 8); 2*p.Keys >= p.TotalKeys {
			cancel()
		}
	}
	is(t, errorOf(s.Rebalance(moving, move, &o)), context.Canceled)
}

var spread = rebalance.Move{Kind: rebalance.Spread}

var hookedEngines atomic.Int64

// hooked registers a new name for an engine, whose calls go through the hook that is set.
func hooked(t *testing.T, engine string) (name string, set func(faults.Hook)) {
	var current atomic.Pointer[faults.Hook]
	name = fmt.Sprint("hooked", hookedEngines.Add(1))
	backend.Register(name, faults.Wrap(must(backend.Lookup(engine))(t), 0, func(call faults.Call, do func() error) error {
		if hook := *current.Load(); hook != nil {
			return hook(call, do)
		}
		return do()
	}))
	set = func(hook faults.Hook) { current.Store(&hook) }
	set(nil)
	return name, set
}

// snapshot returns every file under a folder.
func snapshot(t *testing.T, dir string) contents {
	t.Helper()
	files := contents{}
	is(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(must(os.ReadFile(path))(t))
		}
		return err
	}), nil)
	return files
}

// copyOf copies a folder. Of an open, idle bbolt store, that is what a kill would leave.
func copyOf(t *testing.T, dir string) string {
	t.Helper()
	to := t.TempDir()
	is(t, os.CopyFS(to, os.DirFS(dir)), nil)
	return to
}
