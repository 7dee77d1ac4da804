package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A source or a destination dies at one of its commits, while the other disks go on with the step beside it.
func TestADiskThatDiesBetweenOverlappingStepsLosesAndRevivesNothing(t *testing.T) {
	t.Parallel()
	const victims, commits, fates = 2, 4, 8
	for n := 0; n < victims*commits*fates; n += effort.Pick(21, 9, 1) {
		victim, commit, fate := n%victims*2, n/victims%commits+1, n/victims/commits
		tookEffect, returns, reopened := fate&1 != 0, fate&2 != 0, fate&4 != 0
		t.Run(fmt.Sprintf("disk %d commit %d fate %d", victim, commit, fate), func(t *testing.T) {
			disks, dir, data := disksIn(t, 5), t.TempDir(), sample(300)
			synctest.Test(t, func(t *testing.T) {
				engine, set := hooked(t, "memory")
				o := &store.Options{
					Engine: engine, Buckets: 2, Tokens: 24, Ordered: commit%2 == 0, Locations: disks[:2], Memory: 256 << 10,
					Partial: true, Archive: archiveURL(faults.NewMachine(0).NewArchive()),
				}
				s := open(t, dir, o)
				load(t, s, data)
				is(t, errors.Join(s.Checkpoint(ctx), s.SyncArchive(ctx)), nil)

				var made atomic.Int64
				set(func(call faults.Call, do func() error) error {
					switch {
					case filepath.Dir(call.Location) != disks[victim]:
					case made.Load() >= int64(commit):
						return syscall.EIO
					case call.Name == "apply" && len(call.Ops) > 1 && made.Add(1) == int64(commit):
						time.Sleep(time.Millisecond) // until the others have done all that they can
						if tookEffect {
							_ = do() // the caller hears only of the loss
						}
						return syscall.EIO
					}
					return do()
				})
				is(t, errorOf(s.Expand(ctx, 4, &rebalance.Options{Locations: disks[2:4]})), syscall.EIO)
				time.Sleep(time.Minute) // the store gives the disk up
				if reopened {
					_ = s.Close() // it may report the disk
					s = open(t, dir, o)
				}
				deleteSome := func(first int) {
					for i := first; i < 300; i += 5 {
						if err := s.Delete(ctx, []byte(key(i))); !errors.Is(err, store.ErrUnavailable) {
							is(t, err, nil)
							delete(data, key(i))
						}
					}
					is(t, s.Checkpoint(ctx), nil)
				}
				if !returns || tookEffect {
					deleteSome(0)
				}
				if returns {
					set(nil)
					time.Sleep(time.Minute)
				}
				must(s.Rebuild(ctx, nil, &rebalance.Options{Locations: disks[4:]}))(t)
				deleteSome(1)
				holds(t, s, data)
				if reopened && victim > 0 { // a destination that had only copies is done without, and the move can then only go back
					must(s.Abort(ctx, nil))(t)
				} else {
					must(s.Resume(ctx, nil))(t)
				}
				holds(t, s, data)
			})
		})
	}
}

// A watchedWriter calls watch before each write.
type watchedWriter struct {
	bytes.Buffer
	watch func()
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.watch()
	return w.Buffer.Write(p)
}

// The average record is small, so every disk gets a reader. It is not parallel, since it measures the heap.
func TestABackupOfManyDisksHoldsFewOfTheirLargeValues(t *testing.T) {
	const many, large = 16, 512 << 10
	disks, dir, restored, data := disksIn(t, many), t.TempDir(), t.TempDir(), sample(3000)
	for i := range 4 * many {
		data[key(i)] = string(bytes.Repeat([]byte{byte(i)}, large))
	}
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	synctest.Test(t, func(t *testing.T) {
		s := open(t, dir, &store.Options{Engine: "memory", Buckets: many, Tokens: many, Locations: disks, Memory: 4 << 20})
		load(t, s, data)
		is(t, s.Checkpoint(ctx), nil)
		var backup watchedWriter
		backup.Grow(5 * many * large)
		heap() // the second collection frees what pools hold
		before, writes, most := heap(), 0, int64(0)
		backup.watch = func() {
			if writes++; writes%16 == 8 {
				synctest.Wait()
				most = max(most, heap()-before)
			}
		}
		is(t, s.Backup(ctx, &backup), nil)
		if most > 8*large {
			t.Errorf("the backup held %d KiB", most>>10)
		}
		is(t, store.Restore(ctx, restored, &backup, &store.Options{Engine: "memory"}), nil)
		holds(t, open(t, restored, nil), data)
	})
}
