package mover

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

var (
	ctx     = context.Background()
	engines atomic.Int64
)

// A rig is a Mover over a set of buckets on a simulated machine. It stands in for the
// write path, and keeps a model of what the buckets must hold.
type rig struct {
	*testing.T
	*Mover
	where   string
	dir     string
	engine  string
	machine *faults.Machine
	hook    atomic.Pointer[faults.Hook] // runs around each call of the engine
	logger  *slog.Logger

	next    shard.Label
	model   map[string][]byte // by stored key
	backlog []pending.View
	behind  error // what CatchUp returns
}

var (
	keyShape    = manifest.Shape{Buckets: 4, Window: 2, First: 3, Base: 3, Tokens: 24}
	recordShape = manifest.Shape{Buckets: 4, Window: 2, First: 3, Base: 3, Records: true}
)

func onShapes(t *testing.T, test func(*testing.T, manifest.Shape)) {
	t.Run("keys", func(t *testing.T) { test(t, keyShape) })
	t.Run("records", func(t *testing.T) { test(t, recordShape) })
}

// newRig returns a rig with n records. Its locations are the names of folders.
func newRig(t *testing.T, shape manifest.Shape, n int, locations ...string) *rig {
	r := &rig{
		T: t, dir: t.TempDir(), engine: fmt.Sprint("simulated", engines.Add(1)), machine: faults.NewMachine(uint64(engines.Load())),
		logger: slog.New(slog.DiscardHandler), next: shape.Base, model: map[string][]byte{},
	}
	backend.Register(r.engine, faults.Wrap(r.machine.Driver(0), 8, func(call faults.Call, do func() error) error {
		if hook := r.hook.Load(); hook != nil {
			return (*hook)(call, do)
		}
		return do()
	}))
	config := r.claim()
	design := assert.Must(buckets.Design(config.Places, shape, r.engine, r.folders(locations...)))(r)
	assert.Must(buckets.Create(ctx, config, design, manifest.Ready))(r)
	assert.Is(r, config.Home.Close(), nil)
	r.open()
	t.Cleanup(r.close)
	r.add(n)
	return r
}

func (r *rig) Fatalf(format string, args ...any) {
	r.Helper()
	r.T.Fatalf(r.where+format, args...)
}

func (r *rig) CatchUp(context.Context, bool) error { return r.behind }
func (r *rig) Next() shard.Label                   { return r.next }
func (r *rig) Pending() []pending.View             { return r.backlog }

func (r *rig) folders(names ...string) (paths []string) {
	for _, name := range names {
		paths = append(paths, r.dir+"/"+name)
	}
	return paths
}

func (r *rig) claim() buckets.Config {
	places := assert.Must(locator.NewResolver(r.dir))(r)
	h := assert.Must(home.Open(ctx, places, home.Config{Create: true, Folder: r.machine.Folder()}))(r)
	return buckets.Config{Home: h, Places: places, Logger: r.logger, Memory: 64 << 10}
}

func (r *rig) open() {
	config := r.claim()
	m := assert.Must(manifest.Decode(assert.Must(config.Home.ReadManifest(ctx))(r)))(r)
	set := assert.Must(buckets.Open(ctx, config, m))(r)
	assert.Is(r, set.WithWriteLock(ctx, func(w *buckets.Writer) error { return w.Roster.TakeOver(ctx) }), nil)
	r.Mover = New(set, r)
}

func (r *rig) close() { _ = errors.Join(r.set.Close(), r.set.Config().Home.Close()) }

// crash cuts the power, so that closing saves nothing, and opens the buckets again.
func (r *rig) crash() {
	r.machine.Fail(1, faults.Lasting)
	r.close()
	r.machine.Heal()
	assert.Is(r, r.machine.CutPower(), nil)
	r.open()
}

func (r *rig) manifest() (m *manifest.Manifest) {
	assert.Is(r, r.set.WithWriteLock(ctx, func(w *buckets.Writer) error { m = w.Manifest(); return nil }), nil)
	return m
}

// put returns the op that stores a key, or the next record.
func (r *rig) put(key string, size int) backend.Op {
	shape, value := r.set.View().Manifest.Shape, bytes.Repeat([]byte{'v'}, size)
	if shape.Records {
		r.next++
		return record.Put(r.next-1, nil, value)
	}
	keyspace := shape.Keyspace()
	return record.Put(keyspace.Prefix([]byte(key)), []byte(key), value)
}

// write checkpoints ops.
func (r *rig) write(ops []backend.Op) {
	for _, op := range ops {
		if r.model[string(op.Key)] = op.Value; op.Value == nil {
			delete(r.model, string(op.Key))
		}
	}
	slices.SortFunc(ops, func(a, b backend.Op) int { return bytes.Compare(a.Key, b.Key) })
	table := pending.New(0)
	assert.Is(r, r.set.Checkpoint(ctx, buckets.Epoch{Writes: table.View(table.Add(ops)), Next: r.next, Urgent: func() bool { return true }}), nil)
}

func (r *rig) add(n int) {
	var ops []backend.Op
	for i := range n {
		ops = append(ops, r.put(strconv.Itoa(len(r.model)+i), 300))
	}
	r.write(ops)
}

// churn deletes every third record, which a stray copy would bring back, and adds some.
func (r *rig) churn() {
	var ops []backend.Op
	for i, key := range slices.Sorted(maps.Keys(r.model)) {
		if i%3 == 0 {
			ops = append(ops, backend.Op{Key: []byte(key)})
		}
	}
	r.add(3)
	r.write(ops)
}

// readable checks that readers find every record.
func (r *rig) readable() {
	r.Helper()
	for key, want := range r.model {
		assert.Equal(r, string(assert.Must(r.set.Get(ctx, []byte(key)))(r)), string(want))
	}
}

// sound checks that the buckets hold each record once and nothing else, and that their tallies say so.
func (r *rig) sound() {
	r.Helper()
	r.readable()
	var keys int64
	assert.Is(r, r.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		for _, b := range w.Buckets() {
			held := assert.Must(b.Count(ctx))(r)
			assert.Equal(r, held, b.Meta().Tally)
			keys += held.Keys
		}
		return nil
	}), nil)
	assert.Equal(r, keys, int64(len(r.model)))
}

// places returns the folder of each bucket.
func (r *rig) places() string {
	m := r.manifest()
	var names []string
	for _, serial := range m.Layout.Buckets {
		names = append(names, "/"+m.Bucket(serial).Place)
	}
	return strings.Join(names, " ")
}

func (r *rig) run(move rebalance.Move, o rebalance.Options) (rebalance.Report, error) {
	return r.Move(ctx, Request{Move: move, Options: o})
}

func (r *rig) finish(move rebalance.Move, o rebalance.Options) rebalance.Report {
	r.Helper()
	return assert.Must(r.run(move, o))(r)
}

// interrupt stops a move after so many steps.
func (r *rig) interrupt(steps int, move rebalance.Move, o rebalance.Options) {
	r.Helper()
	moving, cancel := context.WithCancel(ctx)
	defer cancel()
	o.Progress = func(rebalance.Progress) {
		if steps--; steps < 0 {
			cancel()
		}
	}
	assert.Is(r, assert.ErrorOf(r.Move(moving, Request{Move: move, Options: o})), context.Canceled)
}

var (
	plain    = rebalance.Options{}
	spread   = rebalance.Move{Kind: rebalance.Spread}
	resume   = rebalance.Move{Kind: rebalance.Resume}
	abort    = rebalance.Move{Kind: rebalance.Abort}
	compact  = rebalance.Move{Kind: rebalance.Compact}
	relocate = rebalance.Move{Kind: rebalance.Relocate}
)

func expand(n int) rebalance.Move { return rebalance.Move{Kind: rebalance.Expand, Buckets: n} }
func resize(n int) rebalance.Move { return rebalance.Move{Kind: rebalance.Resize, Buckets: n} }
func drain(id int) rebalance.Move { return rebalance.Move{Kind: rebalance.Drain, IDs: []int{id}} }
func relocateOne(id int) rebalance.Move {
	return rebalance.Move{Kind: rebalance.Relocate, IDs: []int{id}}
}

func (r *rig) to(names ...string) rebalance.Options {
	return rebalance.Options{Locations: r.folders(names...)}
}
