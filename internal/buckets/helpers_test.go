package buckets_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/shard"
)

var (
	ctx      = context.Background()
	is, says = assert.Is, assert.Says
	engines  atomic.Int64
)

// A rig is a store of two buckets in memory. Each call to them, and each write of the
// manifest, goes through its hook.
type rig struct {
	*testing.T
	*buckets.Set
	config buckets.Config
	engine string
	driver backend.Driver // without the hook
	stored []byte
	hook   atomic.Pointer[faults.Hook]
}

// rigHome is the rig as a home.
type rigHome struct {
	home.Home // nil, for the methods that a Set never calls
	rig       *rig
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, engine: fmt.Sprint("rig", engines.Add(1)), driver: memory.New()}
	backend.Register(r.engine, faults.Wrap(r.driver, 0, r.call))
	places := assert.Must(locator.NewResolver(t.TempDir()))(t)
	r.config = buckets.Config{Home: rigHome{rig: r}, Places: places, Logger: slog.New(slog.DiscardHandler), Memory: 64 << 10}
	design := assert.Must(buckets.Design(places, manifest.Shape{Buckets: 2, Window: 2, Tokens: 64}, r.engine, nil))(t)
	assert.Must(buckets.Create(ctx, r.config, design, manifest.Ready))(t)
	is(t, r.reopen(), nil)
	t.Cleanup(func() { r.setHook(nil); _ = r.Close() })
	return r
}

func (r *rig) call(call faults.Call, do func() error) error {
	if hook := r.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(call, do)
	}
	return do()
}

func (r *rig) setHook(hook faults.Hook) { r.hook.Store(&hook) }

// once gives the next call with a name to hook, and lets all others through.
func (r *rig) once(name string, hook func(do func() error) error) {
	var used atomic.Bool
	r.setHook(func(call faults.Call, do func() error) error {
		if call.Name == name && used.CompareAndSwap(false, true) {
			return hook(do)
		}
		return do()
	})
}

func (h rigHome) ReadManifest(context.Context) ([]byte, error) { return h.rig.stored, nil }

func (h rigHome) WriteManifest(_ context.Context, data []byte) error {
	return h.rig.call(faults.Call{Name: "save"}, func() error { h.rig.stored = data; return nil })
}

func (rigHome) CreateJournal(context.Context, [16]byte, uint64) error { return nil }
func (rigHome) Clear(context.Context) error                           { return nil }
func (rigHome) Owned() error                                          { return nil }

func (r *rig) manifest() *manifest.Manifest { return assert.Must(manifest.Decode(r.stored))(r) }

// crash drops the set without letting it write anything more.
func (r *rig) crash() {
	r.setHook(func(faults.Call, func() error) error { return faults.ErrInjected })
	_ = r.Close()
	r.setHook(nil)
}

func (r *rig) reopen() error {
	set, err := buckets.Open(ctx, r.config, r.manifest())
	if err != nil {
		return err
	}
	r.Set = set
	return r.write(func(w *buckets.Writer) error { return w.Roster.TakeOver(ctx) })
}

func (r *rig) write(work func(*buckets.Writer) error) error { return r.WithWriteLock(ctx, work) }

// puts returns sorted ops that give each of n labels one key with a value.
func puts(n int, value string) []backend.Op {
	var ops []backend.Op
	for label := range shard.Label(n) {
		ops = append(ops, record.Put(label, []byte("key"), []byte(value)))
	}
	return ops
}

func (r *rig) checkpoint(ops []backend.Op) error {
	return r.Checkpoint(ctx, epochOf(ops, func() bool { return true }))
}

func epochOf(ops []backend.Op, urgent func() bool) buckets.Epoch {
	table := pending.New(0)
	seq := table.Add(ops)
	table.Publish(seq)
	return buckets.Epoch{Writes: table.View(seq), Urgent: urgent}
}

// holds checks that the buckets have just these records, and count them.
func (r *rig) holds(ops []backend.Op) {
	r.Helper()
	for _, op := range ops {
		assert.Equal(r, bytes.Equal(assert.Must(r.Get(ctx, op.Key))(r), op.Value), true)
	}
	var keys int64
	is(r, r.write(func(w *buckets.Writer) error {
		for _, b := range w.Buckets() {
			assert.Equal(r, assert.Must(b.Count(ctx))(r), b.Meta().Tally)
			keys += b.Meta().Tally.Keys
		}
		return nil
	}), nil)
	assert.Equal(r, keys, int64(len(ops)))
}

// addBucket lists a bucket that no layout uses yet, and returns its serial number.
func (r *rig) addBucket(w *buckets.Writer) int {
	next := w.Manifest().Clone()
	serial := buckets.AddBucket(next, 0, manifest.Bucket{Engine: r.engine})
	is(r, w.Save(ctx, next), nil)
	return serial
}

// beginMove starts to replace bucket 0, and returns the serial number of the new one.
func (r *rig) beginMove() (serial int) {
	is(r, r.write(func(w *buckets.Writer) error {
		serial = r.addBucket(w)
		is(r, w.Roster.Create(ctx, []int{serial}), nil)
		next := w.Manifest().Clone()
		next.Moves++
		next.Move = &manifest.Move{Number: next.Moves, To: next.Layout, End: record.EndLabel, Sources: []int{0}}
		next.Move.To.Buckets = []int{serial, 1}
		defer w.Publish(nil)
		return w.Save(ctx, next)
	}), nil)
	return serial
}

// copyTo is the first half of a step, up to the save that notes the copies.
func copyTo(w *buckets.Writer, serial int, op backend.Op) error {
	w.OpenStep()
	changes, _, err := w.Bucket(serial).Changes(ctx, []backend.Op{op}, nil)
	return errors.Join(err, w.Bucket(serial).Commit(ctx, w.Manifest().Generation, changes, func(m *bucket.Meta, _ []bucket.Change) {
		m.Copies.Move, m.Copies.First, m.Copies.Last = w.Manifest().Move.Number, record.Label(op.Key), record.Label(op.Key)
	}))
}

// letGo is the second half of a step, which takes bucket 0's cursor past a record.
func letGo(w *buckets.Writer, op backend.Op) error {
	cursor := backend.Range{}.After(op.Key).Start
	if err := w.Save(ctx, w.Manifest()); err != nil {
		return err
	}
	w.Publish(map[int][]byte{0: cursor})
	defer w.CloseStep()
	changes, _, err := w.Bucket(0).Changes(ctx, []backend.Op{{Key: op.Key}}, nil)
	return errors.Join(err, w.Bucket(0).Commit(ctx, w.Manifest().Generation, changes, func(m *bucket.Meta, _ []bucket.Change) {
		m.Move, m.Cursor = w.Manifest().Move.Number, cursor
	}))
}

func (r *rig) step(serial int, op backend.Op) error {
	return r.write(func(w *buckets.Writer) error { return errors.Join(copyTo(w, serial, op), letGo(w, op)) })
}

func (r *rig) location(m *manifest.Manifest, serial int) string {
	return assert.Must(placement.Locate(r.config.Places, m.Shape.ID, *m.Bucket(serial)))(r)
}

func (r *rig) exists(location string) bool {
	b, err := r.driver.Open(ctx, location, backend.Config{ReadOnly: true})
	if err == nil {
		is(r, b.Close(), nil)
	}
	return !errors.Is(err, backend.ErrNotExist)
}
