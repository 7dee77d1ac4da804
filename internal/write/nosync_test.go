package write

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

// A lazyRig is a pipeline whose journal, tap and buckets note what they are asked to do.
type lazyRig struct {
	*testing.T
	pipeline     *Pipeline
	checkpointer *Checkpointer

	mu      sync.Mutex
	events  []string
	failure error         // of the journal's next call
	gate    chan struct{} // if set, a synced append waits for it
}

func (r *lazyRig) note(event string, payload []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, op := range assert.Must(record.ParseOps(bytes.Clone(payload)))(r) {
		event += ":" + string(record.UserKey(op.Key))
	}
	err := r.failure
	r.events, r.failure = append(r.events, event), nil
	return err
}

func (r *lazyRig) Append(_ context.Context, payload []byte) error {
	if r.gate != nil {
		<-r.gate
	}
	return r.note("append", payload)
}

func (r *lazyRig) AppendUnsynced(payload []byte) error { return r.note("write", payload) }
func (r *lazyRig) Sync() error                         { return r.note("sync", nil) }
func (r *lazyRig) Rotate(context.Context) error        { return r.note("rotate", nil) }
func (*lazyRig) Trim(context.Context) error            { return nil }
func (*lazyRig) Close(bool) error                      { return nil }
func (*lazyRig) Rotated()                              {}

func (r *lazyRig) Appended(payload []byte) {
	for _, op := range assert.Must(record.ParseOps(bytes.Clone(payload)))(r) {
		if !r.sees(string(record.UserKey(op.Key))) {
			r.Errorf("the tap got %q before readers could", op.Key)
		}
	}
	_ = r.note("tap", payload)
}

func inLazyRig(t *testing.T, config Config, test func(r *lazyRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &lazyRig{T: t}
		config.Room, config.Logger, config.Tap = 1<<20, slog.New(slog.DiscardHandler), r
		config.Limits = func() backend.Limits { return backend.Limits{Key: 100, Value: 1 << 20} }
		config.Writable = func(ctx context.Context) error { return ctx.Err() }
		r.pipeline = New(config, r, NewReplayed(&manifest.Manifest{}))
		r.checkpointer = NewCheckpointer(r.pipeline, func(context.Context, *pending.Table, shard.Label, func() bool) error {
			return r.note("buckets", nil)
		})
		r.pipeline.Start()
		defer r.pipeline.Stop()
		test(r)
	})
}

func (r *lazyRig) put(key string, noSync bool) error {
	return r.pipeline.Commit(ctx, &Write{Ops: []backend.Op{put(key, 1)}, NoSync: noSync})
}

// expect checks what has happened since its last call.
func (r *lazyRig) expect(events string) {
	r.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	assert.Equal(r, strings.Join(r.events, " "), events)
	r.events = nil
}

func (r *lazyRig) sees(key string) bool {
	value, _ := r.pipeline.Tables().Active.View(pending.Published).Lookup(record.Key(0, []byte(key)))
	return value != nil
}

func TestAnUnsyncedWriteShowsAtOnceButGoesNoFurtherUntilItIsSynced(t *testing.T) {
	for want, next := range map[string]func(*lazyRig) error{
		"sync tap:a tap:b":                func(r *lazyRig) error { return r.pipeline.Sync(ctx) },
		"append:c tap:a tap:b tap:c":      func(r *lazyRig) error { return r.put("c", false) },
		"sync tap:a tap:b rotate buckets": func(r *lazyRig) error { return r.checkpointer.CatchUp(ctx, true) },
		"write:c sync tap:a tap:b tap:c": func(r *lazyRig) error {
			defer time.Sleep(longestSyncDelay)
			return r.put("c", true)
		},
	} {
		inLazyRig(t, Config{}, func(r *lazyRig) {
			assert.Is(r, errors.Join(r.put("a", true), r.put("b", true)), nil)
			assert.Equal(r, r.sees("a") && r.sees("b"), true)
			r.expect("write:a write:b")
			assert.Is(r, next(r), nil)
			r.expect(want)
			assert.Is(r, r.pipeline.Sync(ctx), nil)
			r.expect("")
		})
	}
}

func TestAGroupIsSyncedIfAnyOfItsWritersWantsThat(t *testing.T) {
	inLazyRig(t, Config{}, func(r *lazyRig) {
		r.gate = make(chan struct{})
		done := make(chan error, 4)
		for i, key := range []string{"a", "b", "c", "d"} {
			go func() { done <- r.put(key, i%2 == 1) }()
			synctest.Wait()
		}
		assert.Equal(r, len(done), 0)
		close(r.gate)
		assert.Is(r, errors.Join(<-done, <-done, <-done, <-done), nil)
		r.expect("append:a tap:a append:b:c:d tap:b:c:d")
	})
}

func TestAFailedUnsyncedWriteIsTakenBackAndAFailedSyncKeepsFramesFromTheBuckets(t *testing.T) {
	inLazyRig(t, Config{}, func(r *lazyRig) {
		assert.Is(r, r.put("a", true), nil)
		r.failure = errDisk
		assert.Is(r, r.put("b", true), errDisk)
		assert.Equal(r, r.sees("a") && !r.sees("b"), true)
		r.failure = errDisk
		assert.Is(r, r.checkpointer.CatchUp(ctx, true), errDisk)
		r.expect("write:a write:b sync")
	})
}

func TestEveryWriteIsSyncedUntilTheUpgrade(t *testing.T) {
	current := false
	inLazyRig(t, Config{Current: func() bool { return current }}, func(r *lazyRig) {
		assert.Is(r, r.put("a", true), nil)
		current = true
		assert.Is(r, r.put("b", true), nil)
		r.expect("append:a tap:a write:b")
	})
}

func TestAJournalThatCannotPutASyncOffSyncs(t *testing.T) {
	inRig(t, Config{}, func(r *rig) {
		done := r.commit(&Write{Ops: []backend.Op{put("a", 1)}, NoSync: true})
		assert.Equal(r, len(done), 0)
		end(r.appends, nil)
		assert.Is(r, <-done, nil)
	})
}
