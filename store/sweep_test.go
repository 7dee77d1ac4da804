package store_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A life takes one store through a script on a machine with a fault in it. After
// each failure it checks the store, and goes on as a service would.
type life struct {
	*testing.T
	scenario
	machine *faults.Machine
	mode    faults.Mode
	engine  string
	random  *rand.Rand
	where   string
	adjust  func(*store.Options) // if the script sets it, changes the options of each opening

	noSync bool // if the script sets it, most writes of keys skip their syncs

	keys    *store.Store
	records *store.Records
	core    *store.Core
	// states holds the last durable contents, then those after each later write
	// that a crash may keep. now is what the open store must show.
	states []contents
	now    contents
	// killSafe is the first of states that a crash may leave, unless the power is cut.
	killSafe int
	// snapshot is held from the first write after each opening, and must show then.
	snapshot *store.Snapshot
	then     contents
	writes   int
	failures int
}

type scenario struct {
	name                      string
	records, relaxed, ordered bool
	script                    func(*life)
	buckets                   int // at the end
}

func (l *life) Fatalf(format string, args ...any) {
	l.Helper()
	l.T.Fatalf("%s: %s", l.where, fmt.Sprintf(format, args...))
}

func (l *life) open() (err error) {
	if l.core != nil {
		return nil
	}
	o := store.Options{Buckets: 3, Window: 2, First: 2, Tokens: 9, Engine: l.engine, Relaxed: l.relaxed, Ordered: l.ordered, Memory: 64 << 10}.InFolder(l.machine.Folder())
	if l.adjust != nil {
		l.adjust(o)
	}
	if l.scenario.records {
		if l.records, err = store.OpenRecords(ctx, "/simulated", o); err == nil {
			l.core = l.records.Core()
		}
	} else if l.keys, err = store.Open(ctx, "/simulated", o); err == nil {
		l.core = l.keys.Core()
	}
	if err != nil {
		return err
	}
	l.now = nil // any of states
	return nil
}

func (l *life) close() error {
	if l.core == nil {
		return nil
	}
	err := l.core.Close()
	l.core, l.snapshot = nil, nil
	return err
}

func (l *life) dump() (contents, error) {
	if !l.scenario.records {
		return dump(l.keys)
	}
	data := contents{"next": fmt.Sprint(l.records.Next())}
	for r, err := range l.records.Scan(ctx, 0) {
		if err != nil {
			return nil, err
		}
		data[fmt.Sprint(r.ID)] = string(r.Value)
	}
	return data, nil
}

// check compares the store with the model. Stats comes before anything can write.
func (l *life) check() error {
	got, err := l.dump()
	if err != nil {
		return err
	}
	if l.now == nil {
		l.now = l.states[l.killSafe]
		for _, state := range l.states[l.killSafe:] {
			if maps.Equal(got, state) {
				l.now = state
			}
		}
		l.states, l.killSafe = []contents{l.now}, 0
	}
	same(l, got, l.now)
	if err := l.checkSnapshot(); err != nil {
		return err
	}
	delete(got, "next")
	stats, err := l.core.Stats(ctx)
	for _, b := range stats.Buckets {
		if b.Error != "" {
			err = fmt.Errorf("%w: %s", faults.ErrInjected, b.Error)
		}
	}
	if err == nil {
		equal(l, stats.Keys, int64(len(got)))
	}
	return err
}

func (l *life) checkSnapshot() error {
	if l.snapshot == nil {
		return nil
	}
	got, err := collect(l.snapshot.Scan(ctx, store.Range{}))
	if err == nil {
		same(l, got, l.then)
	}
	return err
}

// try runs an action until it succeeds.
func (l *life) try(action func() error) {
	for failed := false; ; failed = true {
		err := l.open()
		if err == nil && (failed || l.now == nil) {
			err = l.check()
		}
		if err == nil && failed {
			// Before a move goes on, change keys that it may have left copies of.
			if err = l.write(); err == nil && l.random.IntN(2) == 0 {
				err = errorOf(l.core.Verify(ctx))
			}
		}
		if err == nil {
			err = action()
		}
		if err == nil {
			return
		}
		if l.failures++; !errors.Is(err, faults.ErrInjected) || l.failures > 10 {
			l.Fatalf("failure %d: %v", l.failures, err)
		}
		l.recover(err)
	}
}

func (l *life) recover(cause error) {
	crashed := l.machine.Down() && l.mode != faults.Lasting
	if !crashed {
		l.machine.Heal()
	}
	if crashed || errors.Is(cause, journal.ErrBroken) {
		_ = l.close()
	}
	if crashed && l.mode == faults.PowerLoss {
		is(l, l.machine.CutPower(), nil)
		l.killSafe = 0
	}
	l.machine.Heal()
	if l.failures == 1 && l.random.IntN(3) > 0 { // fail in the recovery too
		l.mode = faults.Modes[l.random.IntN(len(faults.Modes))]
		l.machine.Fail(1+l.random.IntN(70), l.mode)
	}
}

// write makes one atomic write.
func (l *life) write() (err error) {
	next := maps.Clone(l.now)
	l.writes++
	value, unsynced := fmt.Sprintf("%040d", l.writes), l.noSync && l.writes%5 != 0
	if first, _ := strconv.Atoi(next["next"]); !l.scenario.records {
		var b store.Batch
		for i := range 8 {
			n := l.random.IntN(30)
			switch k := key(n); {
			case i == 3 && l.writes%3 == 0:
				b.DeleteRange(store.Range{Start: []byte(k), End: []byte(key(n + 6))})
				maps.DeleteFunc(next, func(other, _ string) bool { return other >= k && other < key(n+6) })
			case i%4 == 3:
				b.Delete([]byte(k))
				delete(next, k)
			case i == 1:
				b.PutTTL([]byte(k), []byte(value), time.Hour)
				next[k] = value
			default:
				b.Put([]byte(k), []byte(value))
				next[k] = value
			}
		}
		if unsynced {
			err = l.keys.WriteUnsynced(ctx, &b)
		} else {
			err = l.keys.Write(ctx, &b)
		}
	} else if id := l.random.IntN(first); l.writes%2 == 0 {
		delete(next, fmt.Sprint(id))
		err = l.records.Delete(ctx, shard.Label(id))
	} else {
		next[fmt.Sprint(first)], next[fmt.Sprint(first+1)], next[fmt.Sprint(first+2)], next["next"] = value, value, value, fmt.Sprint(first+3)
		var got shard.Label
		if got, err = l.records.AppendBatch(ctx, [][]byte{[]byte(value), []byte(value), []byte(value)}); err == nil {
			equal(l, got, shard.Label(first))
		}
	}
	if l.states = append(l.states, next); err == nil {
		if unsynced {
			l.killSafe = len(l.states) - 1
		} else if !l.relaxed && !maps.Equal(next, l.now) {
			l.states, l.killSafe = []contents{next}, 0
		}
		if l.now = next; l.snapshot == nil && !l.scenario.records {
			l.snapshot, l.then = must(l.keys.Snapshot(ctx))(l), next
		}
	}
	return err
}

func (l *life) durably(action func(context.Context) error) error {
	err := action(ctx)
	if err == nil && (l.relaxed || l.noSync) {
		l.states, l.killSafe = []contents{l.now}, 0
	}
	return err
}

func (l *life) writeSome(n int) {
	for range n {
		l.try(l.write)
	}
}

func (l *life) checkpoint() { l.try(func() error { return l.durably(l.core.Checkpoint) }) }

// move runs a move in small steps with writes between them. With a limit, it stops after that many.
func (l *life) move(move rebalance.Move, o rebalance.Options, limit int) {
	begun := false
	l.try(func() error {
		if begun && limit > 0 {
			return nil
		}
		moving, cancel := context.WithCancel(ctx)
		defer cancel()
		var failure error
		steps := 0
		o.Progress = func(rebalance.Progress) {
			begun = true
			if steps++; steps == 2 {
				if failure = l.write(); failure == nil {
					failure = l.durably(l.core.Checkpoint)
				}
			}
			if failure != nil || steps == limit {
				cancel()
			}
		}
		_, err := l.core.Rebalance(moving, move, &o)
		if failure != nil || (limit > 0 && errors.Is(err, context.Canceled)) {
			return failure
		}
		return err
	})
}

func growth(l *life) {
	l.writeSome(5)
	l.checkpoint()
	l.writeSome(2)
	l.try(func() error { return l.durably(l.core.Sync) })
	l.move(spread, rebalance.Options{}, 0)
	l.writeSome(1)
	l.try(l.close)
	l.move(rebalance.Move{Kind: rebalance.Expand, Buckets: 4}, rebalance.Options{Fresh: l.relaxed}, 0)
}

func unsyncedGrowth(l *life) {
	l.noSync = true
	l.writeSome(9) // the journal's file grows meanwhile
	growth(l)
	l.writeSome(4)
}

func operations(l *life) {
	l.writeSome(6)
	l.move(rebalance.Move{Kind: rebalance.Resize, Buckets: 4}, rebalance.Options{Weights: []float64{1, 1, 1, 2}}, 0)
	l.move(rebalance.Move{Kind: rebalance.Drain, IDs: []int{1}}, rebalance.Options{}, 0)
	l.move(rebalance.Move{Kind: rebalance.Relocate, IDs: []int{3}}, rebalance.Options{Engine: l.engine + "b"}, 0)
	l.move(rebalance.Move{Kind: rebalance.Compact, IDs: []int{2}}, rebalance.Options{}, 0)
	l.move(rebalance.Move{Kind: rebalance.Resize, Buckets: 2}, rebalance.Options{}, 0)
}

func abortion(l *life) {
	l.writeSome(6)
	l.move(rebalance.Move{Kind: rebalance.Expand, Buckets: 5}, rebalance.Options{}, 2)
	l.writeSome(2)
	l.move(rebalance.Move{Kind: rebalance.Abort}, rebalance.Options{}, 0)
	l.move(spread, rebalance.Options{}, 0)
}

// live runs a scenario with a fault at call n, if n is not 0, and returns how many calls it made.
func live(t *testing.T, s scenario, engine string, mode faults.Mode, n int) (calls int) {
	return liveOn(t, faults.NewMachine(uint64(n)), s, engine, mode, n)
}

func liveOn(t *testing.T, machine *faults.Machine, s scenario, engine string, mode faults.Mode, n int) (calls int) {
	l := &life{
		T: t, scenario: s, machine: machine, mode: mode, engine: engine,
		random: rand.New(rand.NewPCG(uint64(n), 1)), where: fmt.Sprintf("%s at call %d", mode, n), states: []contents{{}},
	}
	if s.records {
		l.states[0]["next"] = "2"
	}
	defer func() { _ = l.close() }()
	backend.Register(engine, l.machine.Driver(4))
	backend.Register(engine+"b", l.machine.Driver(3))
	l.machine.Fail(n, mode)
	s.script(l)
	l.writeSome(1)
	l.try(l.checkSnapshot)
	l.try(l.close)
	calls = l.machine.Calls()

	// Whatever a failure left to be lost, lose it now.
	if l.relaxed && !l.machine.Down() {
		l.states = l.states[len(l.states)-1:]
	}
	l.machine.Heal()
	is(l, l.machine.CutPower(), nil)
	is(l, l.open(), nil)
	is(l, l.check(), nil)
	is(l, errorOf(l.core.Verify(ctx)), nil)
	if stats := must(l.core.Stats(ctx))(l); stats.Move != nil || !stats.Spread || len(stats.Buckets) != s.buckets {
		l.Fatalf("it ended as %+v", stats)
	}
	return calls
}

// sweepStride returns the distance between the faults that a sweep tries. The soak tries them all.
func sweepStride(usual int) int { return effort.Pick(16*usual*raceStride, usual*raceStride, 1) }

func TestNoFaultAtAnyCallLosesAWrite(t *testing.T) {
	t.Parallel()
	for turn, s := range []scenario{
		{"keys grow", false, false, false, growth, 4},
		{"records grow", true, false, false, growth, 4},
		{"relaxed keys grow onto a fresh set", false, true, false, growth, 4},
		{"keys resize, drain, relocate and compact", false, false, false, operations, 2},
		{"records resize, drain, relocate and compact", true, false, false, operations, 2},
		{"ordered keys grow", false, false, true, growth, 4},
		{"ordered keys grow without syncs", false, false, true, unsyncedGrowth, 4},
		{"ordered keys abort", false, false, true, abortion, 3},
		{"keys abort", false, false, false, abortion, 3},
		{"records abort", true, false, false, abortion, 3},
	} {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			engine := fmt.Sprint("simulated", hookedEngines.Add(1))
			calls, lives := live(t, s, engine, faults.Passing, 0), 0
			// Every third call fails, and the ways to fail take turns. Scenarios that are alike start at different calls.
			stride := sweepStride(3)
			for n := 1 + turn%stride; n <= calls; n += stride {
				next := lives % len(faults.Modes)
				for i, mode := range faults.Modes {
					if *soak || i == next {
						live(t, s, engine, mode, n)
						lives++
					}
				}
			}
			t.Logf("%d calls, %d lives", calls, lives)
		})
	}
}

// A real engine has capabilities that the simulated one lacks, and the store then takes other
// paths. Its lives are slow, so only a few calls of each kind fail, or in the soak all of them.
func TestNoFaultAtAnyKindOfCallToARealEngineLosesAWrite(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for name, c := range map[string]struct {
		scenario
		each    int      // how many calls of each kind fail
		reaches []string // the calls that the scenario is there for
	}{
		"bolt":   {scenario{ordered: true, script: keyOrderAndGrowth, buckets: 4}, 3, []string{"cursor", "next", "getmany", "checkfiles"}},
		"pebble": {scenario{script: abortion, buckets: 3}, 1, []string{"getmany", "checkfiles"}},
		"badger": {scenario{records: true, script: abortion, buckets: 3}, 1, []string{"getmany", "checkfiles"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			engine, lives := fmt.Sprint("simulated", hookedEngines.Add(1)), 0
			run := func(n int) *faults.Machine {
				dir := quickFolder(t)
				defer func() { is(t, os.RemoveAll(dir), nil) }()
				machine := faults.NewMachineOn(uint64(n), must(backend.Lookup(name))(t), dir)
				liveOn(t, machine, c.scenario, engine, faults.Modes[lives%len(faults.Modes)], n)
				lives++
				return machine
			}
			calls := run(0).EngineCalls()
			for _, kind := range c.reaches {
				if len(calls[kind]) == 0 {
					t.Errorf("no call was a %s", kind)
				}
			}
			for _, kind := range slices.Sorted(maps.Keys(calls)) {
				numbers, each := calls[kind], c.each
				if *soak {
					each = len(numbers)
				}
				for i := range each {
					run(numbers[(2*i+1)*len(numbers)/(2*each)])
				}
			}
			t.Logf("%d lives", lives)
		})
	}
}

// quickFolder returns a new folder in memory, where syncs cost nothing, or else one on the disk.
func quickFolder(t *testing.T) string {
	if disk.Need("/dev/shm", 1<<30) == nil {
		if dir, err := os.MkdirTemp("/dev/shm", "ringshard-sweep-"); err == nil {
			return dir
		}
	}
	return t.TempDir()
}

// keyOrderAndGrowth reads the buckets in key order, which merges their cursors, around their growth.
func keyOrderAndGrowth(l *life) {
	scan := func() error {
		got, err := collect(l.keys.Scan(ctx, store.Range{Order: store.KeyOrder}))
		if err == nil {
			same(l, got, l.now)
		}
		return err
	}
	l.writeSome(3)
	l.checkpoint()
	l.try(scan)
	growth(l)
	l.try(scan)
}
