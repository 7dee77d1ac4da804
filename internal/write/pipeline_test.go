package write

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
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

var (
	ctx     = context.Background()
	errDisk = errors.New("the disk failed")
)

// A rig is a pipeline whose every append and checkpoint waits for the test to end it.
type rig struct {
	*testing.T
	*Pipeline
	checkpointer *Checkpointer
	frames       [][]backend.Op
	appends      chan error
	checkpoints  chan error
}

func (r *rig) Append(_ context.Context, payload []byte) error {
	err := <-r.appends
	if err == nil {
		r.frames = append(r.frames, assert.Must(record.ParseOps(bytes.Clone(payload)))(r))
	}
	return err
}

func (*rig) Rotate(context.Context) error { return nil }
func (*rig) Trim(context.Context) error   { return nil }
func (*rig) Close(bool) error             { return nil }

func inRig(t *testing.T, config Config, test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, appends: make(chan error), checkpoints: make(chan error)}
		config.Room, config.Logger = cmp.Or(config.Room, 1<<20), slog.New(slog.DiscardHandler)
		config.Limits = func() backend.Limits { return backend.Limits{Key: 100, Value: 1 << 20} }
		config.Writable = func(ctx context.Context) error { return ctx.Err() }
		r.Pipeline = New(config, r, NewReplayed(&manifest.Manifest{}))
		r.checkpointer = NewCheckpointer(r.Pipeline, func(context.Context, *pending.Table, shard.Label, func() bool) error { return <-r.checkpoints })
		r.Start()
		r.checkpointer.Start()
		defer func() {
			close(r.appends)
			close(r.checkpoints)
			r.Stop()
			r.checkpointer.Wait()
		}()
		test(r)
	})
}

func put(key string, size int) backend.Op { return record.Put(0, []byte(key), make([]byte, size)) }

func deleteRange(start, end string) backend.Op {
	return record.RangeDelete(backend.Range{Start: []byte(start), End: []byte(end)})
}

// commit starts a write, and returns once that can get no further.
func (r *rig) commit(w *Write) chan error {
	done := make(chan error, 1)
	go func() { done <- r.Commit(ctx, w) }()
	synctest.Wait()
	return done
}

func (r *rig) write(ops ...backend.Op) chan error { return r.commit(&Write{Ops: ops}) }

func end(call chan<- error, err error) {
	call <- err
	synctest.Wait()
}

func (r *rig) sees(seq uint64, key string) bool {
	value, _ := r.Tables().Active.View(seq).Lookup(record.Key(0, []byte(key)))
	return value != nil
}

func TestWritesQueuedDuringASyncShareTheNextAndShowOnlyOnceDurable(t *testing.T) {
	inRig(t, Config{}, func(r *rig) {
		a, b, c := r.write(put("a", 1)), r.write(put("b", 1)), r.write(put("c", 1))
		assert.Equal(r, r.sees(pending.Published, "a") || len(a) > 0, false)
		end(r.appends, nil)
		assert.Is(r, <-a, nil)
		assert.Equal(r, r.sees(pending.Published, "a") && !r.sees(pending.Published, "b") && len(b) == 0, true)
		end(r.appends, nil)
		assert.Is(r, errors.Join(<-b, <-c), nil)
		assert.Equal(r, fmt.Sprint(len(r.frames), len(r.frames[1])), "2 2")
	})
}

func TestAFailedAppendTakesBackAllThatCouldHaveReadIt(t *testing.T) {
	inRig(t, Config{}, func(r *rig) {
		r.write(put("kept", 1))
		end(r.appends, nil)
		size := r.Tables().Size()
		lost := r.commit(&Write{Ops: []backend.Op{deleteRange("k", "l"), put("a", 1)}, Appends: [][]byte{nil}})
		behind := r.write(put("b", 1))
		var optimistic, exclusive ReadSet
		r.Conflicts.Watch(&optimistic, put("b", 0).Key)
		r.Conflicts.WatchNothing(&exclusive)
		assert.Equal(r, r.sees(pending.Latest, "b") && !r.sees(pending.Latest, "kept"), true)

		end(r.appends, errDisk)
		assert.Is(r, <-lost, errDisk)
		assert.Is(r, <-behind, errDisk)
		assert.Is(r, r.Conflicts.Validate(&optimistic, 0), ErrConflict)
		assert.Is(r, r.Conflicts.Validate(&exclusive, 0), errDisk)
		assert.Is(r, exclusive.After.Wait(ctx), errDisk)

		again := &Write{Appends: [][]byte{nil}}
		assert.Equal(r, r.Tables().Size(), size)
		r.commit(again)
		end(r.appends, nil)
		assert.Equal(r, again.First, 0)
		assert.Equal(r, r.sees(pending.Published, "kept") && !r.sees(pending.Published, "a") && !r.sees(pending.Published, "b"), true)
	})
}

func TestARelaxedStoreTriesAFailedAppendAgain(t *testing.T) {
	inRig(t, Config{Relaxed: true}, func(r *rig) {
		assert.Is(r, <-r.write(put("a", 1)), nil)
		end(r.appends, errDisk)
		refused := r.write(put("b", 1))
		end(r.appends, errDisk)
		assert.Is(r, <-refused, errDisk)
		end(r.appends, nil)
		assert.Equal(r, r.sees(pending.Published, "a") && len(r.frames) == 1 && len(r.frames[0]) == 1, true)
	})
}

func TestWritersGetRoomInTheOrderInWhichTheyCame(t *testing.T) {
	inRig(t, Config{Room: 10_000}, func(r *rig) {
		r.write(put("first", 7000))
		end(r.appends, nil) // and a checkpoint begins
		r.write(put("second", 100))
		end(r.appends, nil)
		large, small := r.write(put("large", 9000)), r.write(put("small", 900))
		assert.Equal(r, r.sees(pending.Latest, "small") || len(small) > 0, false)

		end(r.checkpoints, nil)
		end(r.appends, nil)
		assert.Is(r, <-large, nil)
		assert.Equal(r, string(record.UserKey(r.frames[2][0].Key)), "large")
	})
}

func TestWritersAreSlowedSoThatTheirRoomOutlastsTheCheckpoint(t *testing.T) {
	inRig(t, Config{Room: 100_000}, func(r *rig) {
		for _, size := range []int{70_000, 10_000} { // a checkpoint begins, and falls behind
			r.write(put("a", size))
			end(r.appends, nil)
		}
		_, urgent := r.checkpointer.pressure()
		assert.Equal(r, urgent, true)
		// The checkpoint takes 100 ms. At full speed, writes would fill the room at once.
		began, writes := time.Now(), 0
		for time.Sleep(time.Millisecond); time.Since(began) < 90*time.Millisecond; writes++ {
			r.CheckpointProgress(float64(time.Since(began)) / float64(100*time.Millisecond))
			done := r.write(put("b", 200))
			r.queue.mu.Lock()
			assert.Equal(r, r.queue.room.wanted(), false)
			r.queue.mu.Unlock()
			r.appends <- nil
			assert.Is(r, <-done, nil)
		}
		assert.Equal(r, writes > 40, true)
	})
}

func TestACheckpointThatLimitedTheWritersIsFollowedAtOnce(t *testing.T) {
	for _, slept := range []time.Duration{0, 50 * time.Millisecond} {
		inRig(t, Config{Room: 100_000}, func(r *rig) {
			for _, size := range []int{65_000, 30_000} {
				r.write(put("a", size))
				end(r.appends, nil)
			}
			r.checkpointer.pressure()
			time.Sleep(100 * time.Millisecond)
			r.queue.mu.Lock()
			r.queue.room.throttle.slept = slept
			r.queue.mu.Unlock()
			end(r.checkpoints, nil)
			r.write(put("b", 10))
			end(r.appends, nil)
			_, urgent := r.checkpointer.pressure()
			assert.Equal(r, r.Tables().Frozen != nil && urgent, slept > 0)
		})
	}
}

func TestAFailedCheckpointReachesTheWritersThatWaitAndIsTriedAgain(t *testing.T) {
	inRig(t, Config{Room: 10_000}, func(r *rig) {
		for _, size := range []int{7000, 100} {
			r.write(put("a", size))
			end(r.appends, nil)
		}
		waiting := r.write(put("b", 5000))
		end(r.checkpoints, errDisk)
		assert.Is(r, <-waiting, errDisk, "safe in the journal")
		assert.Is(r, r.checkpointer.Err(), errDisk)
		assert.Equal(r, r.Tables().Frozen != nil, true)
		end(r.checkpoints, nil)
		assert.Equal(r, r.Tables().Frozen == nil || r.Tables().Frozen.Size() < 7000, true)
	})
}

func TestOnlyAWriteIntoWhatWasReadIsAConflict(t *testing.T) {
	scan := func(start, end string) backend.Range { return backend.Range{Start: []byte(start), End: []byte(end)} }
	for name, c := range map[string]struct {
		op   backend.Op
		want error
	}{
		"the key":                 {put("k", 1), ErrConflict},
		"a range over the key":    {deleteRange("j", "l"), ErrConflict},
		"the scanned part":        {put("b", 1), ErrConflict},
		"a range into that":       {deleteRange("a", "b0"), ErrConflict},
		"a scan under way":        {put("x1", 1), ErrConflict},
		"the part never reached":  {put("d", 1), nil},
		"a range that ends at it": {deleteRange("a", "b"), nil},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, Config{}, func(r *rig) {
				var reads ReadSet
				r.Conflicts.Watch(&reads, put("k", 0).Key)
				r.Conflicts.WatchRange(&reads, scan("b", "e"))(scan("b", "c"))
				r.Conflicts.WatchRange(&reads, scan("x", "y"))
				r.write(c.op)
				assert.Is(r, r.Conflicts.Validate(&reads, 0), c.want)
			})
		})
	}
}

func TestPriorityHoldsBackOnlyTheWritesIntoWhatWasRead(t *testing.T) {
	inRig(t, Config{}, func(r *rig) {
		var reads ReadSet
		r.Conflicts.Prioritize(&reads)
		r.Conflicts.WatchRange(&reads, backend.Range{Start: []byte("a"), End: []byte("c")})
		inside, outside := r.write(put("b", 1)), r.write(put("c", 1))
		end(r.appends, nil)
		assert.Is(r, errors.Join(<-outside, r.Conflicts.Validate(&reads, 0)), nil)
		assert.Equal(r, len(inside), 0)
		r.Conflicts.Forget(&reads)
		end(r.appends, nil)
		assert.Is(r, <-inside, nil)
	})
}

func TestANewKindOfOpWaitsForTheUpgrade(t *testing.T) {
	failure := errDisk
	inRig(t, Config{Upgrade: func(context.Context) error { return failure }}, func(r *rig) {
		assert.Is(r, <-r.write(deleteRange("a", "b")), errDisk, "upgrade")
		assert.Is(r, <-r.write(record.PutUntil(0, []byte("a"), nil, 1)), errDisk)
		old := r.write(put("a", 1))
		end(r.appends, nil)
		failure = nil
		upgraded := r.write(deleteRange("a", "b"))
		end(r.appends, nil)
		assert.Is(r, errors.Join(<-old, <-upgraded), nil)
	})
}
