package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// whileMoving runs each worker's calls until the store has been through several moves.
func whileMoving(t *testing.T, s *store.Core, workers int, call func(worker int) error) {
	var done atomic.Bool
	var all sync.WaitGroup
	for worker := range workers {
		all.Go(func() {
			for !done.Load() {
				if err := call(worker); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	defer all.Wait()
	defer done.Store(true)
	o := &rebalance.Options{Progress: func(rebalance.Progress) { is(t, s.Checkpoint(ctx), nil) }}
	for _, move := range []rebalance.Move{spread, {Kind: rebalance.Expand, Buckets: 4}, {Kind: rebalance.Resize, Buckets: 2}, {Kind: rebalance.Compact}} {
		must(s.Rebalance(ctx, move, o))(t)
		must(s.Verify(ctx))(t)
	}
}

// A step reads and then writes some of a few keys, atomically. "" is an absent key.
type (
	cells [4]string
	step  struct {
		reads, writes []int
		value         string
	}
)

var cellModel = porcupine.Model{
	Init: func() any { return cells{} },
	Step: func(state, input, output any) (bool, any) {
		now, s, saw := state.(cells), input.(step), output.(cells)
		ok := !slices.ContainsFunc(s.reads, func(i int) bool { return saw[i] != now[i] })
		for _, i := range s.writes {
			now[i] = s.value
		}
		return ok, now
	},
}

func perform(s *store.Store, random *rand.Rand) (op step, saw cells, err error) {
	a, b := random.IntN(len(saw)), random.IntN(len(saw))
	name := func(i int) []byte { return []byte{'a' + byte(i)} }
	read := func(value []byte, failure error) string {
		if !errors.Is(failure, store.ErrNotFound) {
			err = errors.Join(err, failure)
		}
		return string(value)
	}
	op.value = strconv.Itoa(random.Int())
	switch random.IntN(8) {
	case 0:
		op.writes, err = []int{a}, s.Put(ctx, name(a), []byte(op.value))
	case 1:
		op.writes, op.value, err = []int{a}, "", s.Delete(ctx, name(a))
	case 2:
		var batch store.Batch
		batch.Put(name(a), []byte(op.value))
		batch.Put(name(b), []byte(op.value))
		op.writes, err = []int{a, b}, s.Write(ctx, &batch)
	case 3, 4:
		transact := s.View
		if op.reads = []int{a, b}; random.IntN(3) > 0 {
			transact, op.writes = s.Update, []int{b}
		}
		err = transact(ctx, func(tx *store.Tx) error {
			err = nil
			if saw[a], saw[b] = read(tx.Get(name(a))), read(tx.Get(name(b))); err != nil || op.writes == nil {
				return err
			}
			return tx.Put(name(b), []byte(op.value))
		})
	default:
		op.reads, saw[a] = []int{a}, read(s.Get(ctx, name(a)))
	}
	return op, saw, err
}

func TestOperationsAreLinearizableDuringMoves(t *testing.T) {
	effort.Slow(t)
	for _, o := range []store.Options{{Engine: "bolt"}, {Engine: "badger"}, {Engine: "pebble"}, {Engine: "bolt", Relaxed: true}} {
		t.Run(fmt.Sprint(o.Engine, o.Relaxed), func(t *testing.T) {
			o.Buckets, o.Window, o.Tokens, o.Memory = 3, 1, 12, 64<<10
			s, _, _ := filled(t, o, 150)
			histories, start := make([][]porcupine.Operation, 5), time.Now()
			whileMoving(t, s.Core(), len(histories), func(w int) error {
				began := time.Since(start)
				op, saw, err := perform(s, rand.New(rand.NewPCG(uint64(w), uint64(len(histories[w])))))
				histories[w] = append(histories[w], porcupine.Operation{ClientId: w, Input: op, Call: int64(began), Output: saw, Return: int64(time.Since(start))})
				if o.Relaxed { // keep the history short enough to check
					time.Sleep(100 * time.Microsecond)
				}
				return err
			})
			history := slices.Concat(histories...)
			t.Logf("%d operations", len(history))
			equal(t, porcupine.CheckOperationsTimeout(cellModel, history, time.Minute), porcupine.Ok)
		})
	}
}

func TestConcurrentAppendsLeaveNoGap(t *testing.T) {
	effort.Slow(t)
	dir := t.TempDir()
	r := openRecords(t, dir, &store.Options{Buckets: 3, Window: 2, Memory: 1 << 20})
	var appended sync.Map
	var followed shard.Label
	whileMoving(t, r.Core(), 4, func(w int) error {
		if w == 0 { // a reader that follows the log
			for record, err := range r.Scan(ctx, followed) {
				if err != nil || record.ID != followed {
					return fmt.Errorf("read %d, want %d: %w", record.ID, followed, err)
				}
				followed++
			}
			time.Sleep(time.Millisecond)
			return nil
		}
		value := strconv.Itoa(rand.Int())
		id, err := r.Append(ctx, []byte(value))
		if _, taken := appended.LoadOrStore(id, value); taken {
			return fmt.Errorf("ID %d was given twice", id)
		}
		return err
	})
	next := r.Next()
	is(t, errors.Join(r.Delete(ctx, next-1), r.Close()), nil)
	r = openRecords(t, dir, nil)
	for id := range next - 1 {
		want, _ := appended.Load(id)
		equal(t, any(string(must(r.Get(ctx, id))(t))), want)
	}
	equal(t, must(r.Append(ctx, nil))(t), next)
}

// slowFolder counts the syncs of files, and makes each wait.
type slowFolder struct {
	disk.Dir
	syncs *atomic.Int64
}

type slowFile struct {
	disk.File
	syncs *atomic.Int64
}

func (f slowFolder) Open(name string, flag int) (disk.File, error) {
	file, err := f.Dir.Open(name, flag)
	return slowFile{file, f.syncs}, err
}

func (f slowFile) Sync() error {
	f.syncs.Add(1)
	time.Sleep(2 * time.Millisecond)
	return f.File.Sync()
}

func increment(tx *store.Tx) error {
	value, err := tx.Get([]byte("counter"))
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		panic(err) // even this careless caller must not see a conflict
	}
	n, _ := strconv.Atoi(string(value))
	return tx.Put([]byte("counter"), []byte(strconv.Itoa(n+1)))
}

func TestTransactionsOnOneKeyShareSyncsAndLoseNoUpdate(t *testing.T) {
	dir, syncs := t.TempDir(), new(atomic.Int64)
	s := open(t, dir, store.Options{}.InFolder(slowFolder{disk.Dir(dir), syncs}))
	var all sync.WaitGroup
	for range 32 {
		all.Go(func() {
			for range 20 {
				if err := s.Update(ctx, increment); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	if syncs.Load() > 640/2 {
		t.Errorf("%d syncs for 640 transactions", syncs.Load())
	}
	holds(t, s, contents{"counter": "640"})
}

func TestATransactionThatKeepsLosingIsFavoured(t *testing.T) {
	s := open(t, t.TempDir(), nil)
	runs := 0
	is(t, s.Update(ctx, func(tx *store.Tx) error {
		runs++
		err := increment(tx)
		rival, cancel := context.WithCancel(ctx)
		defer cancel()
		want := error(nil)
		if runs == 4 {
			want = context.Canceled
			time.AfterFunc(20*time.Millisecond, cancel)
		}
		is(t, s.Put(ctx, []byte("other"), nil), nil)
		is(t, s.Put(rival, []byte("counter"), []byte(fmt.Sprint(runs*10))), want)
		return err
	}), nil)
	holds(t, s, contents{"counter": "31", "other": ""})
}

func TestAPanicOrAViewWritesNothing(t *testing.T) {
	s := open(t, t.TempDir(), nil)
	var leaked *store.Tx
	func() {
		defer func() { equal(t, recover(), any("mine")) }()
		_ = s.Update(ctx, func(tx *store.Tx) error {
			leaked = tx
			is(t, increment(tx), nil)
			panic("mine")
		})
	}()
	is(t, leaked.Put([]byte("k"), nil), store.ErrClosed)
	is(t, s.View(ctx, increment), store.ErrReadOnly)
	is(t, s.Update(ctx, increment), nil)
	holds(t, s, contents{"counter": "1"})
}

// onWrite calls a function before each write to a buffer.
type onWrite struct {
	bytes.Buffer
	call func()
}

func (w *onWrite) Write(p []byte) (int, error) {
	w.call()
	return w.Buffer.Write(p)
}

func TestABackupIsOneInstantEvenMidMove(t *testing.T) {
	effort.Slow(t)
	const fixed = 20_000
	s := open(t, t.TempDir(), &store.Options{Buckets: 3, Window: 1, Memory: 8 << 20})
	is(t, storetest.Fill(ctx, s, fixed), nil)
	running, stop := context.WithCancel(ctx)
	var load sync.WaitGroup
	var mu sync.Mutex
	var acknowledged [storetest.Writers]int
	moving := make(chan struct{})
	load.Go(func() { _ = storetest.Churn(running, s, 8<<20, sync.OnceFunc(func() { close(moving) })) })
	load.Go(func() {
		storetest.Write(running, s, func(writer, n int, _ error) {
			mu.Lock()
			defer mu.Unlock()
			acknowledged[writer] = n
		})
	})
	<-moving
	mu.Lock()
	before := acknowledged
	mu.Unlock()
	backup := &onWrite{call: func() { time.Sleep(20 * time.Millisecond) }}
	err := s.Backup(ctx, backup)
	stop()
	load.Wait()
	is(t, err, nil)

	dir := t.TempDir()
	is(t, store.Restore(ctx, dir, backup, &store.Options{Buckets: 5, Tokens: 100, Engine: "badger"}), nil)
	is(t, storetest.Check(ctx, open(t, dir, nil), fixed, before), nil)
}
