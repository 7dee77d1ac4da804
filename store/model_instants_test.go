package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A timed is a value and when it expires, in the seconds of a test's clock; 0 is never.
type timed struct {
	value   string
	expires int64
}

// An instant is the plain map that a store, a snapshot or a transaction must equal.
type instant struct {
	data map[string]timed
	now  int64
}

func (in instant) clone() instant { return instant{maps.Clone(in.data), in.now} }

func (in instant) live() contents {
	live := contents{}
	for k, v := range in.data {
		if v.expires == 0 || v.expires > in.now {
			live[k] = v.value
		}
	}
	return live
}

func inRange(r store.Range, k string) bool {
	return strings.HasPrefix(k, string(r.Prefix)) && k >= string(r.Start) && (len(r.End) == 0 || k < string(r.End))
}

func anyRange() *rapid.Generator[store.Range] {
	return rapid.Custom(func(t *rapid.T) store.Range {
		r := store.Range{Start: anyBound().Draw(t, "start"), End: anyBound().Draw(t, "end"), Order: store.Order(rapid.IntRange(0, 2).Draw(t, "order"))}
		if rapid.IntRange(0, 2).Draw(t, "by prefix") == 0 {
			r.Prefix, r.Start, r.End = r.Start, nil, nil
		}
		return r
	})
}

// check compares a get and a scan with the instant.
func (in instant) check(t *rapid.T, get func([]byte) ([]byte, error), scan func(store.Range) iter.Seq2[store.Entry, error]) {
	live, k, r := in.live(), anyKey().Draw(t, "probe"), anyRange().Draw(t, "range")
	value, err := get([]byte(k))
	found(t, live, k, value, err)
	var got []string
	for e, err := range scan(r) {
		found(t, live, string(e.Key), e.Value, err)
		is(t, err, nil)
		got = append(got, string(e.Key))
	}
	switch r.Order {
	case store.StorageOrder:
		slices.Sort(got)
	case store.ReverseKeyOrder:
		slices.Reverse(got)
	}
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(live)), func(k string) bool { return !inRange(r, k) })
	equal(t, fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
}

// A writer is a Tx, or a Batch made to look like one.
type writer interface {
	Put(key, value []byte) error
	PutTTL(key, value []byte, ttl time.Duration) error
	Delete(key []byte) error
	DeleteRange(store.Range) error
}

type batchWriter struct{ store.Batch }

func (b *batchWriter) Put(k, v []byte) error                     { b.Batch.Put(k, v); return nil }
func (b *batchWriter) PutTTL(k, v []byte, d time.Duration) error { b.Batch.PutTTL(k, v, d); return nil }
func (b *batchWriter) Delete(k []byte) error                     { b.Batch.Delete(k); return nil }
func (b *batchWriter) DeleteRange(r store.Range) error           { b.Batch.DeleteRange(r); return nil }

// write makes any one write, and applies it to the instant.
func (in instant) write(t *rapid.T, w writer) {
	k := anyKey().Draw(t, "key")
	switch kind := rapid.IntRange(0, 15).Draw(t, "kind"); {
	case kind == 15:
		r := anyRange().Draw(t, "deleted")
		is(t, w.DeleteRange(r), nil)
		maps.DeleteFunc(in.data, func(k string, _ timed) bool { return inRange(r, k) })
	case kind >= 12:
		is(t, w.Delete([]byte(k)), nil)
		delete(in.data, k)
	case kind >= 9:
		in.data[k] = timed{anyValue().Draw(t, "value"), in.now + int64(kind-8)}
		is(t, w.PutTTL([]byte(k), []byte(in.data[k].value), time.Duration(kind-8)*time.Second), nil)
	default:
		in.data[k] = timed{value: anyValue().Draw(t, "value")}
		is(t, w.Put([]byte(k), []byte(in.data[k].value)), nil)
	}
}

// A history is a store whose snapshots are held while all else happens to it.
type history struct {
	instant
	dir       string
	options   store.Options
	machine   *faults.Machine // if it runs on one that can lose power
	clock     atomic.Int64
	store     *store.Store
	snapshots map[*store.Snapshot]instant
	held      []*store.Snapshot
}

func (h *history) withClock() *store.Options {
	o := h.options.WithClock(func() time.Time { return time.Unix(h.clock.Load(), 0) })
	if h.machine != nil {
		return o.InFolder(h.machine.Folder())
	}
	return o
}

func (h *history) open(t *rapid.T) {
	h.options.Memory = rapid.SampledFrom([]int64{64 << 10, 64 << 20}).Draw(t, "memory") // images spill, or do not
	h.store, h.snapshots, h.held = must(store.Open(ctx, h.dir, h.withClock()))(t), map[*store.Snapshot]instant{}, nil
}

func (h *history) Write(t *rapid.T) {
	var b batchWriter
	for range rapid.IntRange(1, 20).Draw(t, "writes") {
		h.write(t, &b)
	}
	is(t, h.store.Write(ctx, &b.Batch), nil)
}

// Transact reads its own writes, and then commits or rolls back.
func (h *history) Transact(t *rapid.T) {
	tx, next := must(h.store.Begin(ctx, true))(t), h.clone()
	defer func() { is(t, tx.Rollback(), nil) }()
	// With nothing expired, no sweep in the background can be a conflict.
	reads := len(h.live()) == len(h.data)
	for range rapid.IntRange(0, 8).Draw(t, "steps") {
		if next.write(t, tx); reads {
			next.check(t, tx.Get, tx.Scan)
		}
	}
	if rapid.IntRange(0, 3).Draw(t, "commit") > 0 {
		is(t, tx.Commit(), nil)
		h.instant = next
	}
}

func (h *history) Tick(*rapid.T) { h.now = h.clock.Add(1) }

func (h *history) Checkpoint(t *rapid.T) { is(t, h.store.Checkpoint(ctx), nil) }

func (h *history) Snapshot(t *rapid.T) {
	if len(h.held) > 0 && rapid.IntRange(0, 2).Draw(t, "close") == 0 {
		i := rapid.IntRange(0, len(h.held)-1).Draw(t, "which")
		is(t, h.held[i].Close(), nil)
		is(t, errorOf(h.held[i].Get(ctx, []byte("a"))), store.ErrClosed)
		h.held = slices.Delete(h.held, i, i+1)
		return
	}
	s := must(h.store.Snapshot(ctx))(t)
	h.snapshots[s], h.held = h.clone(), append(h.held, s)
}

func (h *history) Move(t *rapid.T) {
	move := rapid.SampledFrom([]rebalance.Move{{Kind: rebalance.Resize, Buckets: 2}, {Kind: rebalance.Resize, Buckets: 5}, {Kind: rebalance.Compact}}).Draw(t, "move")
	if must(h.store.Stats(ctx))(t).Move != nil {
		move = rapid.SampledFrom([]rebalance.Move{{Kind: rebalance.Resume}, {Kind: rebalance.Abort}}).Draw(t, "end")
	}
	moving, cancel := context.WithCancel(ctx)
	defer cancel()
	steps := rapid.SampledFrom([]int{2, 3, -1}).Draw(t, "steps")
	_, err := h.store.Rebalance(moving, move, &rebalance.Options{Progress: func(rebalance.Progress) {
		if steps--; steps == 0 {
			cancel()
		}
	}})
	if !errors.Is(err, context.Canceled) {
		is(t, err, nil)
	}
	if keys := must(h.store.Verify(ctx))(t).Keys; move.Kind == rebalance.Compact {
		equal(t, keys, int64(len(h.live())))
	}
}

// Restart closes the store, loses power or restores a backup in the other layout.
func (h *history) Restart(t *rapid.T) {
	if rapid.IntRange(0, 2).Draw(t, "restart") != 0 {
		return
	}
	if h.machine != nil {
		h.machine.Fail(1+rapid.IntRange(0, 30).Draw(t, "call"), faults.PowerLoss)
		_ = h.store.Close()
		is(t, h.machine.CutPower(), nil)
		h.machine.Heal()
	} else {
		var backup bytes.Buffer
		is(t, errors.Join(h.store.Backup(ctx, &backup), h.store.Close()), nil)
		if rapid.Bool().Draw(t, "restore") {
			h.dir, h.options.Ordered, h.options.Unordered = h.dir+"+", h.options.Unordered, h.options.Ordered
			is(t, store.Restore(ctx, h.dir, &backup, &h.options), nil)
		}
	}
	for _, s := range h.held {
		is(t, errorOf(s.Get(ctx, []byte("a"))), store.ErrClosed)
	}
	h.open(t)
}

func (h *history) Check(t *rapid.T) {
	same(t, must(dump(h.store))(t), h.live())
	h.check(t, func(k []byte) ([]byte, error) { return h.store.Get(ctx, k) }, func(r store.Range) iter.Seq2[store.Entry, error] { return h.store.Scan(ctx, r) })
	for _, s := range h.held {
		same(t, must(collect(s.Scan(ctx, store.Range{})))(t), h.snapshots[s].live())
		h.snapshots[s].check(t, func(k []byte) ([]byte, error) { return s.Get(ctx, k) }, func(r store.Range) iter.Seq2[store.Entry, error] { return s.Scan(ctx, r) })
	}
	stats := must(h.store.Stats(ctx))(t)
	equal(t, stats.Snapshots, len(h.held))
	equal(t, int(stats.Keys) >= len(h.live()) && int(stats.Keys) <= len(h.data), true)
	is(t, h.store.Backup(ctx, io.Discard), nil) // which compares a scan with the tallies
}

func TestSnapshotsTransactionsRangesAndExpiriesBehaveAsPlainMaps(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		h := &history{instant: instant{map[string]timed{}, 1000}, dir: must(os.MkdirTemp(root, ""))(t) + "/store", options: anyShape(t)}
		if h.clock.Store(h.now); h.options.Engine == "memory" {
			h.machine, h.options.Engine = faults.NewMachine(rapid.Uint64().Draw(t, "accidents")), fmt.Sprint("simulated", hookedEngines.Add(1))
			backend.Register(h.options.Engine, h.machine.Driver(4))
		}
		h.open(t)
		defer func(dir string) { is(t, errors.Join(h.store.Close(), os.RemoveAll(dir)), nil) }(filepath.Dir(h.dir))
		actions := rapid.StateMachineActions(h)
		actions["Write2"], actions["Write3"], actions["Snapshot2"], actions["Checkpoint2"] = h.Write, h.Write, h.Snapshot, h.Checkpoint
		t.Repeat(actions)
	})
}
