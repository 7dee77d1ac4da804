package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// manyDisks is more than the workers of one disk.
const manyDisks = 10

// disksIn returns some folders below a new one.
func disksIn(t *testing.T, n int) (folders []string) {
	root := quickFolder(t)
	t.Cleanup(func() { is(t, os.RemoveAll(root), nil) })
	for i := range n {
		folders = append(folders, filepath.Join(root, fmt.Sprint("disk", i)))
	}
	return folders
}

// A gauge finds how many disks have had each kind of call at once. It needs a bubble's
// clock: there a call's sleep lasts until all calls that can begin have.
type gauge struct {
	mu      sync.Mutex
	running map[string]map[string]int // by the kind of call, and the disk
	peaks   map[string]int
}

func (g *gauge) hook(call faults.Call, do func() error) error {
	g.count(call, 1)
	time.Sleep(time.Microsecond)
	g.count(call, -1)
	return do()
}

func (g *gauge) count(call faults.Call, change int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if call.Name == "apply" && len(call.Ops) == 1 { // only the meta record
		return
	}
	if g.running[call.Name] == nil {
		g.running[call.Name] = map[string]int{}
	}
	disks, disk := g.running[call.Name], filepath.Dir(call.Location)
	if disks[disk] += change; disks[disk] == 0 {
		delete(disks, disk)
	}
	g.peaks[call.Name] = max(g.peaks[call.Name], len(disks))
}

// peak returns the most disks that had one kind of call at once during some work.
func (g *gauge) peak(call string, work func()) int {
	g.mu.Lock()
	g.peaks = map[string]int{}
	g.mu.Unlock()
	work()
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.peaks[call]
}

func newGauge() *gauge { return &gauge{running: map[string]map[string]int{}, peaks: map[string]int{}} }

func TestEveryJobKeepsAllDisksBusy(t *testing.T) {
	t.Parallel()
	for name, o := range map[string]store.Options{
		"small labels": {Tokens: 400},
		"large labels": {Tokens: 40},
		"ordered":      {Tokens: 400, Ordered: true},
	} {
		t.Run(name, func(t *testing.T) {
			disks, dir, data := disksIn(t, 2*manyDisks), t.TempDir(), sample(2000)
			synctest.Test(t, func(t *testing.T) {
				g := newGauge()
				engine, set := hooked(t, "memory")
				set(g.hook)
				o.Engine, o.Buckets, o.Locations, o.Memory = engine, manyDisks, disks[:manyDisks], 4<<20
				var s *store.Store
				busy := func(job, call string, want int, work func()) {
					t.Helper()
					if got := g.peak(call, work); got != want {
						t.Errorf("%s had a %s on %d disks at once, want %d", job, call, got, want)
					}
				}
				busy("creating", "create", manyDisks, func() { s = open(t, dir, &o) })
				load(t, s, data)
				busy("a checkpoint", "apply", manyDisks, func() { is(t, s.Checkpoint(ctx), nil) })
				busy("a gentle checkpoint", "apply", manyDisks, func() {
					var b store.Batch
					for i := range 300 {
						b.Put([]byte(key(i)), []byte(data[key(i)]))
					}
					is(t, s.Write(ctx, &b), nil)
					time.Sleep(11 * time.Second)
				})
				busy("Verify", "scan", manyDisks, func() { must(s.Verify(ctx))(t) })
				busy("a scan", "scan", manyDisks, func() { same(t, must(dump(s))(t), data) })
				for _, order := range []store.Order{store.StorageOrder, store.KeyOrder} {
					busy("a scan of a range", "scan", manyDisks, func() {
						equal(t, len(must(collect(s.Scan(ctx, store.Range{Start: []byte(key(1000)), Order: order})))(t)), 1000)
					})
				}
				busy("a short scan", "scan", 1, func() {
					for _, err := range s.Scan(ctx, store.Range{}) {
						is(t, err, nil)
						break
					}
				})
				var backup bytes.Buffer
				busy("a backup", "scan", manyDisks, func() { is(t, s.Backup(ctx, &backup), nil) })
				restored := t.TempDir()
				is(t, store.Restore(ctx, restored, &backup, &store.Options{Engine: "memory"}), nil)
				holds(t, open(t, restored, nil), data)

				is(t, s.Close(), nil)
				busy("opening", "open", manyDisks, func() { s = open(t, dir, &o) })
				busy("a move", "apply", 2*manyDisks, func() {
					must(s.Expand(ctx, 2*manyDisks, &rebalance.Options{Locations: disks[manyDisks:]}))(t)
				})
				busy("a limited move", "scan", 1, func() {
					_, err := s.Rebalance(ctx, rebalance.Move{Kind: rebalance.Compact, IDs: []int{0, 1, 2}}, &rebalance.Options{
						Rate: 1 << 20,
						Progress: func(p rebalance.Progress) {
							if p.Keys == 0 { // the count comes before the rate applies
								g.peak("", func() {})
							} else if p.Keys > p.TotalKeys/2 {
								s.StopMove()
							}
						},
					})
					is(t, err, rebalance.ErrStopped)
				})
				holds(t, s, data)
			})
		})
	}
}

func TestASortedLoadKeepsAllDisksBusy(t *testing.T) {
	t.Parallel()
	disks, dir, data := disksIn(t, manyDisks), t.TempDir(), sample(3000)
	synctest.Test(t, func(t *testing.T) {
		g := newGauge()
		engine, set := hooked(t, "bolt")
		s := open(t, dir, store.Options{Engine: engine, Buckets: manyDisks, Locations: disks, Memory: 1 << 20}.SortingAfter(1))
		set(g.hook)
		equal(t, g.peak("apply", func() { load(t, s, data) }), manyDisks)
		equal(t, g.peaks["create"], manyDisks) // so it did not go through the journal
		set(nil)
		holds(t, s, data)
	})
}

func TestARebuildKeepsAllItsDisksBusy(t *testing.T) {
	t.Parallel()
	disks, dir, data := disksIn(t, manyDisks), t.TempDir(), sample(500)
	synctest.Test(t, func(t *testing.T) {
		g := newGauge()
		engine, set := hooked(t, "memory")
		archive := archiveURL(faults.NewMachine(0).NewArchive())
		s := open(t, dir, &store.Options{Engine: engine, Buckets: manyDisks, Locations: disks, Archive: archive})
		load(t, s, data)
		is(t, errors.Join(s.Checkpoint(ctx), s.SyncArchive(ctx)), nil)
		var all []int
		for id := range manyDisks {
			all = append(all, id)
		}
		set(g.hook)
		equal(t, g.peak("apply", func() { must(s.Rebuild(ctx, all, nil))(t) }), manyDisks)
		equal(t, g.peaks["scan"], manyDisks)
		holds(t, s, data)
	})
}

func TestALongScanOfSeveralDisksReportsADamagedRecord(t *testing.T) {
	t.Parallel()
	engine, set := hooked(t, "memory")
	set(func(call faults.Call, do func() error) error {
		for i, op := range call.Ops {
			if call.Name == "apply" && bytes.HasSuffix(op.Key, []byte(key(1900))) {
				call.Ops[i].Value = append([]byte{^op.Value[0]}, op.Value[1:]...)
			}
		}
		return do()
	})
	s, _, _ := filled(t, store.Options{Engine: engine, Buckets: 3, Locations: disksIn(t, 3), Ordered: true}, 2000)
	set(nil)
	is(t, errorOf(dump(s)), store.ErrCorrupt)
	is(t, s.Backup(ctx, &bytes.Buffer{}), store.ErrCorrupt)
	is(t, s.Delete(ctx, []byte(key(1900))), nil)
	equal(t, len(must(dump(s))(t)), 1999)
}

func TestAStuckDiskHoldsUpNoOtherInAGentleCheckpoint(t *testing.T) {
	t.Parallel()
	disks, dir, data := disksIn(t, 3), t.TempDir(), sample(9000) // several commits for each
	synctest.Test(t, func(t *testing.T) {
		engine, set := hooked(t, "memory")
		s := open(t, dir, &store.Options{Engine: engine, Buckets: 3, Tokens: 30, Locations: disks})
		var written atomic.Int64
		stuck := make(chan struct{})
		set(func(call faults.Call, do func() error) error {
			if call.Name == "apply" && filepath.Dir(call.Location) == disks[0] {
				<-stuck
			} else if call.Name == "apply" {
				written.Add(int64(len(call.Ops) - 1))
			}
			return do()
		})
		load(t, s, data)
		time.Sleep(11 * time.Second)
		meanwhile := written.Load()
		close(stuck)
		is(t, s.Checkpoint(ctx), nil)
		equal(t, meanwhile > 0 && written.Load() == meanwhile, true)
		holds(t, s, data)
	})
}

func TestFoldersOnTheJournalsDiskGetOneGentleCommitAtATime(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		g := newGauge()
		engine, set := hooked(t, "bolt")
		s := open(t, dir, &store.Options{Engine: engine, Buckets: 3, Locations: []string{t.TempDir(), t.TempDir(), t.TempDir()}})
		set(g.hook)
		load(t, s, sample(1000))
		equal(t, g.peak("apply", func() { time.Sleep(11 * time.Second) }), 1)
	})
}

type panickingWriter struct{ writes int }

func (w *panickingWriter) Write(p []byte) (int, error) {
	if w.writes++; w.writes > 2 {
		panic("the caller's own")
	}
	return len(p), nil
}

// A bubble fails if a goroutine outlives it.
func TestABackupOfSeveralDisksEndsWithAnyFailure(t *testing.T) {
	t.Parallel()
	disks := disksIn(t, 3)
	synctest.Test(t, func(t *testing.T) {
		engine, set := hooked(t, "memory")
		s := open(t, t.TempDir(), &store.Options{Engine: engine, Buckets: 3, Tokens: 12, Locations: disks, Memory: 4 << 20})
		for i := range 40 {
			is(t, s.Put(ctx, []byte(key(i)), make([]byte, 100<<10)), nil)
		}
		is(t, s.Checkpoint(ctx), nil)
		func() {
			defer func() { equal(t, recover(), any("the caller's own")) }()
			_ = s.Backup(ctx, &panickingWriter{})
		}()
		set(func(call faults.Call, do func() error) error {
			if call.Name == "scan" && strings.HasPrefix(call.Location, disks[1]) {
				return faults.ErrInjected
			}
			return do()
		})
		equal(t, errors.Is(s.Backup(ctx, &bytes.Buffer{}), faults.ErrInjected), true)
	})
}

// Here checkpoints, recovery and opening run in lanes, and the steps of moves overlap.
func TestNoFaultAtAnyCallLosesAWriteOnSeveralDisks(t *testing.T) {
	t.Parallel()
	for turn, s := range []scenario{
		{name: "keys", script: operations, buckets: 2},
		{name: "records", records: true, script: growth, buckets: 4},
		{name: "ordered keys", ordered: true, script: abortion, buckets: 3},
	} {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			script, engine := s.script, fmt.Sprint("simulated", hookedEngines.Add(1))
			s.script = func(l *life) {
				disks := disksIn(l.T, 4)
				l.adjust = func(o *store.Options) { o.Locations = disks }
				script(l)
			}
			calls, stride := live(t, s, engine, faults.Passing, 0), sweepStride(23)
			for n, lives := 1+turn%stride, 0; n <= calls; n, lives = n+stride, lives+1 {
				live(t, s, engine, faults.Modes[lives%len(faults.Modes)], n)
			}
		})
	}
}

func TestSIGKILLLosesNothingOnSeveralDisks(t *testing.T) {
	t.Parallel()
	effort.Slow(t)
	const fixed = 1000
	dir, random := t.TempDir(), rand.New(rand.NewPCG(2, 2))
	s := open(t, dir, &store.Options{Engine: storetest.Apart, Buckets: 3, Window: 1, Tokens: 64, Locations: disksIn(t, 4)})
	is(t, storetest.Fill(ctx, s, fixed), nil)
	is(t, s.Close(), nil)
	var acknowledged [storetest.Writers]int
	midMove := 0
	for kill := 0; kill < effort.Pick(6, 6, 300) || midMove == 0; kill++ {
		owner := storetest.StartOwner(t, storetest.Hurried+dir)
		owner.Await(t, storetest.Busy)
		time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
		heard := owner.Kill()
		if len(heard.Failures) > 0 {
			t.Fatalf("kill %d: %q", kill, heard.Failures)
		}
		for writer, n := range heard.Acknowledged {
			acknowledged[writer] = max(acknowledged[writer], n)
		}
		s := must(store.Open(ctx, dir, nil))(t)
		if must(s.Stats(ctx))(t).Move != nil {
			midMove++
		}
		is(t, storetest.Check(ctx, s, fixed, acknowledged), nil)
		is(t, s.Close(), nil)
	}
}
