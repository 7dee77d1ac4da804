// Package bucketstest gives a test a set of buckets, without a store around it.
package bucketstest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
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
	ctx     = context.Background()
	is      = assert.Is
	engines atomic.Int64
)

// A Rig is a store of two buckets. Each call to them, and each write of the
// manifest, goes through its hook.
type Rig struct {
	*testing.T
	*buckets.Set
	config buckets.Config
	Engine string
	Driver backend.Driver // without the hook
	Stored []byte         // the manifest
	hook   atomic.Pointer[faults.Hook]
}

// rigHome is the rig as a home.
type rigHome struct {
	home.Home // nil, for the methods that a Set never calls
	rig       *Rig
}

// New returns a rig whose buckets are a driver's. It is closed when the test ends.
func New(t *testing.T, driver backend.Driver) *Rig {
	r := &Rig{T: t, Engine: fmt.Sprint("rig", engines.Add(1)), Driver: driver}
	backend.Register(r.Engine, faults.Wrap(r.Driver, 0, r.call))
	places := assert.Must(locator.NewResolver(t.TempDir()))(t)
	r.config = buckets.Config{Home: rigHome{rig: r}, Places: places, Logger: slog.New(slog.DiscardHandler), Memory: 64 << 10}
	design := assert.Must(buckets.Design(places, manifest.Shape{Buckets: 2, Window: 2, Tokens: 64}, r.Engine, nil))(t)
	assert.Must(buckets.Create(ctx, r.config, design, manifest.Ready))(t)
	is(t, r.Reopen(), nil)
	t.Cleanup(func() { r.SetHook(nil); _ = r.Close() })
	return r
}

func (r *Rig) call(call faults.Call, do func() error) error {
	if hook := r.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(call, do)
	}
	return do()
}

// SetHook replaces the hook, which may be nil.
func (r *Rig) SetHook(hook faults.Hook) { r.hook.Store(&hook) }

// Once gives the next call with a name to hook, and lets all others through.
func (r *Rig) Once(name string, hook func(do func() error) error) {
	var used atomic.Bool
	r.SetHook(func(call faults.Call, do func() error) error {
		if call.Name == name && used.CompareAndSwap(false, true) {
			return hook(do)
		}
		return do()
	})
}

func (h rigHome) ReadManifest(context.Context) ([]byte, error) { return h.rig.Stored, nil }

func (h rigHome) WriteManifest(_ context.Context, data []byte) error {
	return h.rig.call(faults.Call{Name: "save"}, func() error { h.rig.Stored = data; return nil })
}

func (rigHome) CreateJournal(context.Context, [16]byte, uint64) error { return nil }
func (rigHome) Clear(context.Context) error                           { return nil }
func (rigHome) Owned() error                                          { return nil }

// Manifest returns the stored manifest.
func (r *Rig) Manifest() *manifest.Manifest { return assert.Must(manifest.Decode(r.Stored))(r) }

// Crash drops the set without letting it write anything more.
func (r *Rig) Crash() {
	r.SetHook(func(faults.Call, func() error) error { return faults.ErrInjected })
	_ = r.Close()
	r.SetHook(nil)
}

// Reopen opens the set, which must be closed.
func (r *Rig) Reopen() error {
	set, err := buckets.Open(ctx, r.config, r.Manifest())
	if err != nil {
		return err
	}
	r.Set = set
	return r.Write(func(w *buckets.Writer) error { return w.Roster.TakeOver(ctx) })
}

// Write runs work under the write lock.
func (r *Rig) Write(work func(*buckets.Writer) error) error { return r.WithWriteLock(ctx, work) }

// Puts returns sorted ops that give each of n labels one key with a value.
func Puts(n int, value string) []backend.Op {
	var ops []backend.Op
	for label := range shard.Label(n) {
		ops = append(ops, record.Put(label, []byte("key"), []byte(value)))
	}
	return ops
}

// Apply checkpoints some ops at full speed.
func (r *Rig) Apply(ops []backend.Op) error {
	return r.Checkpoint(ctx, EpochOf(ops, func() bool { return true }))
}

// EpochOf returns an epoch of some ops.
func EpochOf(ops []backend.Op, urgent func() bool) buckets.Epoch {
	table := pending.New(0)
	seq := table.Add(ops)
	table.Publish(seq)
	return buckets.Epoch{Writes: table.View(seq), Urgent: urgent}
}

// Holds checks that the buckets have just these records, and count them.
func (r *Rig) Holds(ops []backend.Op) {
	r.Helper()
	for _, op := range ops {
		assert.Equal(r, bytes.Equal(assert.Must(r.Get(ctx, op.Key))(r), op.Value), true)
	}
	var keys int64
	is(r, r.Write(func(w *buckets.Writer) error {
		for _, b := range w.Buckets() {
			assert.Equal(r, assert.Must(b.Count(ctx))(r), b.Meta().Tally)
			keys += b.Meta().Tally.Keys
		}
		return nil
	}), nil)
	assert.Equal(r, keys, int64(len(ops)))
}

// Location returns where one of m's buckets is.
func (r *Rig) Location(m *manifest.Manifest, serial int) string {
	return assert.Must(placement.Locate(r.config.Places, m.Shape.ID, *m.Bucket(serial)))(r)
}

// Exists reports whether a closed bucket is at a location.
func (r *Rig) Exists(location string) bool {
	b, err := r.Driver.Open(ctx, location, backend.Config{ReadOnly: true})
	if err == nil {
		is(r, b.Close(), nil)
	}
	return !errors.Is(err, backend.ErrNotExist)
}

// Lose makes every call to bucket 0 fail until the hook is replaced, and lets the set find out.
func (r *Rig) Lose() {
	r.SetHook(func(call faults.Call, do func() error) error {
		if strings.Contains(call.Location, "-0000.") {
			return syscall.EIO
		}
		return do()
	})
	is(r, r.Write(func(w *buckets.Writer) error {
		assert.Equal(r, w.Absences.Probe(ctx, true), true)
		return nil
	}), nil)
}

// State returns the state of a bucket.
func (r *Rig) State(serial int) (state buckets.State) {
	is(r, r.Write(func(w *buckets.Writer) error {
		state = w.State(serial)
		return nil
	}), nil)
	return state
}
