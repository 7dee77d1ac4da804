package store_test

// These tests stop a real engine at an exact point of a read or a move.

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestAGetHeldWhileItsKeyMovesStillFindsIt(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		name, setHook := hooked(t, engine)
		s, _, data := filled(t, store.Options{Engine: name, Buckets: 2, Window: 1}, 20)
		// The key leaves its bucket, or the bucket itself goes.
		for _, move := range []func() error{
			func() error { return errorOf(s.Spread(ctx, nil)) },
			func() error { return errorOf(s.Compact(ctx, nil, nil)) },
		} {
			var held, readers sync.WaitGroup
			release := make(chan struct{})
			setHook(func(call faults.Call, do func() error) error {
				if call.Name == "get" {
					held.Done()
					<-release
				}
				return do()
			})
			held.Add(len(data))
			for k, want := range data {
				readers.Go(func() {
					if got, err := s.Get(ctx, []byte(k)); err != nil || string(got) != want {
						t.Errorf("%s: %q, %v", k, got, err)
					}
				})
			}
			held.Wait()
			setHook(nil)
			err := move()
			close(release)
			readers.Wait()
			is(t, err, nil)
		}
	})
}

func TestCopiesThatACrashLeftNeitherReviveNorHideAWrite(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		name, setHook := hooked(t, engine)
		s, dir, data := filled(t, store.Options{Engine: name, Buckets: 2, Window: 1}, 60)
		source := must(s.Stats(ctx))(t).Buckets[0].Location
		setHook(func(call faults.Call, do func() error) error {
			if call.Name == "apply" && call.Location == source {
				return faults.ErrInjected
			}
			return do()
		})
		is(t, errorOf(s.Spread(ctx, nil)), faults.ErrInjected)
		is(t, s.Close(), nil)
		setHook(nil)

		s = open(t, dir, &store.Options{ReadOnly: true})
		holds(t, s, data)
		is(t, s.Close(), nil)
		s = open(t, dir, nil)
		for i := range 20 {
			delete(data, key(i))
			data[key(20+i)] = "newest"
			is(t, errors.Join(s.Delete(ctx, []byte(key(i))), s.Put(ctx, []byte(key(20+i)), []byte("newest"))), nil)
		}
		must(s.Resume(ctx, nil))(t)
		holds(t, s, data)
	})
}

func TestACopyThatReadsBackWrongLeavesTheOriginal(t *testing.T) {
	name, setHook := hooked(t, "bolt")
	s, _, data := filled(t, store.Options{Engine: name, Buckets: 2, Window: 1}, 60)
	setHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && len(call.Ops) > 1 && call.Ops[0].Value != nil {
			call.Ops[0].Value = slices.Concat([]byte("X"), call.Ops[0].Value[1:])
		}
		return do()
	})
	is(t, errorOf(s.Spread(ctx, nil)), store.ErrCorrupt, "bucket 1", "does not read back")
	setHook(nil)
	same(t, must(dump(s))(t), data)
	must(s.Spread(ctx, nil))(t)
	holds(t, s, data)
}

func TestAColocatedPrefixReadsOneBucket(t *testing.T) {
	name, setHook := hooked(t, "bolt")
	s, _, _ := filled(t, store.Options{Engine: name, Separator: "/"}, 100)
	load(t, s, contents{"ann/1": "", "ann/2": "", "ann/3": "", "ann": "", "anna/1": ""})
	is(t, s.Checkpoint(ctx), nil)
	var scans atomic.Int64
	setHook(func(_ faults.Call, do func() error) error { scans.Add(1); return do() })
	var keys []string
	for e, err := range s.Scan(ctx, store.Range{Prefix: []byte("ann/"), Order: store.ReverseKeyOrder}) {
		is(t, err, nil)
		keys = append(keys, string(e.Key))
	}
	equal(t, fmt.Sprint(keys, scans.Load()), "[ann/3 ann/2 ann/1] 1")
}

type lockedLog struct {
	sync.Mutex
	text strings.Builder
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(p)
}

func TestAFailingCheckpointReachesCallerAndLogger(t *testing.T) {
	name, setHook := hooked(t, "bolt")
	var log lockedLog
	s, _, data := filled(t, store.Options{Engine: name, Memory: 64 << 10, Logger: slog.New(slog.NewTextHandler(&log, nil))}, 10)
	setHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" {
			return faults.ErrInjected
		}
		return do()
	})
	var err error
	for i := 0; err == nil; i++ {
		if err = s.Put(ctx, []byte(key(i)), make([]byte, 1000)); err == nil {
			data[key(i)] = string(make([]byte, 1000))
		}
	}
	is(t, err, faults.ErrInjected, "checkpoint failed", "bucket")
	holds(t, s, data)
	says(t, errors.New(must(s.Stats(ctx))(t).CheckpointError), "injected")
	log.Lock()
	logged := log.text.String()
	log.Unlock()
	says(t, errors.New(logged), "level=ERROR", "injected")

	setHook(nil)
	is(t, s.Checkpoint(ctx), nil)
	load(t, s, data)
	holds(t, s, data)
	equal(t, must(s.Stats(ctx))(t).CheckpointError, "")
}

func TestAMoveCanOvertakeACheckpoint(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		name, setHook := hooked(t, engine)
		s, _, data := filled(t, store.Options{Engine: name, Buckets: 4, Window: 2, Memory: 4 << 20}, 4000)
		begun, release, moved := make(chan struct{}), make(chan struct{}), make(chan error)
		hold := sync.OnceFunc(func() { close(begun); <-release })
		go func() {
			moved <- errorOf(s.Expand(ctx, 5, &rebalance.Options{Progress: func(rebalance.Progress) { hold() }}))
		}()
		<-begun
		var b store.Batch
		for i := range 3000 {
			if data[key(i)] = "new"; i%3 == 0 {
				delete(data, key(i))
				b.Delete([]byte(key(i)))
			} else {
				b.Put([]byte(key(i)), []byte("new"))
			}
		}
		is(t, s.Write(ctx, &b), nil)

		// The move goes on once the checkpoint has made its first small commit.
		let := sync.OnceFunc(func() { close(release) })
		setHook(func(call faults.Call, do func() error) error {
			if slices.ContainsFunc(call.Ops, func(op backend.Op) bool { return bytes.HasPrefix(op.Value, []byte("new")) }) {
				let()
			}
			return do()
		})
		must(s.Verify(ctx))(t)
		is(t, <-moved, nil)
		holds(t, s, data)
	})
}
