package store_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A mortal is a store with an archive, whose buckets' disks can die and come back.
type mortal struct {
	*testing.T
	*store.Store
	options store.Options
	dir     string
	want    contents
	writes  int

	mu      sync.Mutex
	dead    map[int]bool // by serial number, which is the ID until a bucket is replaced
	crashed bool
	hook    faults.Hook
}

func newMortal(t *testing.T, o store.Options, keys int) *mortal {
	m := &mortal{T: t, dir: t.TempDir(), dead: map[int]bool{}, want: sample(keys)}
	engine, set := hooked(t, "memory")
	set(m.call)
	o.Engine, o.Buckets, o.Tokens, o.Memory, o.Partial = engine, 3, 24, 64<<10, true
	switch o.Archive {
	case "":
		o.Archive = t.TempDir()
	case "none":
		o.Archive = ""
	}
	m.options, m.Store = o, open(t, m.dir, &o)
	load(t, m.Store, m.want)
	is(t, m.Checkpoint(ctx), nil)
	return m
}

func serialOf(location string) (serial int) {
	_, _ = fmt.Sscanf(location[strings.LastIndex(location, "-")+1:], "%4d", &serial)
	return serial
}

func (m *mortal) call(call faults.Call, do func() error) error {
	m.mu.Lock()
	dead, hook := m.crashed || m.dead[serialOf(call.Location)], m.hook
	m.mu.Unlock()
	switch {
	case dead:
		return syscall.EIO
	case hook != nil:
		return hook(call, do)
	}
	return do()
}

func (m *mortal) change(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *mortal) kill(serial int)            { m.change(func() { m.dead[serial] = true }) }
func (m *mortal) revive(serial int)          { m.change(func() { m.dead[serial] = false }) }
func (m *mortal) intercept(hook faults.Hook) { m.change(func() { m.hook = hook }) }

// crash closes the store so that no more reaches its buckets. It leaves pending writes in the journal.
func (m *mortal) crash() {
	if m.options.Archive != "" {
		is(m, m.SyncArchive(ctx), nil)
	}
	m.intercept(func(faults.Call, func() error) error { return context.Canceled })
	_ = m.Close()
	m.intercept(nil)
}

// outage makes every call to the archive fail until end is called.
func (m *mortal) outage() (end func()) {
	archive := m.options.Archive
	is(m, errors.Join(os.Rename(archive, archive+".away"), os.WriteFile(archive, nil, 0o600)), nil)
	return func() { is(m, errors.Join(os.Remove(archive), os.Rename(archive+".away", archive)), nil) }
}

func (m *mortal) reopen() { m.Store = open(m.T, m.dir, &m.options) }

// write overwrites and deletes keys all over the store, but for those that are unavailable.
func (m *mortal) write() (refused int) {
	m.writes++
	for i := m.writes % 5; i < 130; i += 5 {
		value := fmt.Sprint("write ", m.writes)
		var err error
		if i%3 == 0 {
			if err = m.Delete(ctx, []byte(key(i))); err == nil {
				delete(m.want, key(i))
			}
		} else if err = m.PutTTL(ctx, []byte(key(i)), []byte(value), time.Hour); err == nil {
			m.want[key(i)] = value
		}
		if err != nil {
			is(m, err, store.ErrUnavailable)
			refused++
		}
	}
	return refused
}

func (m *mortal) deleteRange(start, end int) {
	is(m, m.DeleteRange(ctx, store.Range{Start: []byte(key(start)), End: []byte(key(end))}), nil)
	maps.DeleteFunc(m.want, func(k, _ string) bool { return k >= key(start) && k < key(end) })
}

// read checks that no key has a wrong value, and returns those that are unavailable.
func (m *mortal) read() (unavailable []string) {
	m.Helper()
	for i := range 130 {
		value, err := m.Get(ctx, []byte(key(i)))
		want, exists := m.want[key(i)]
		switch {
		case errors.Is(err, store.ErrUnavailable):
			unavailable = append(unavailable, key(i))
		case exists:
			equal(m, string(must(value, err)(m)), want)
		default:
			is(m, err, store.ErrNotFound)
		}
	}
	return unavailable
}

// missing returns the IDs of the buckets that Stats has an error for.
func (m *mortal) missing() (ids []int) {
	m.ProbeBuckets()
	for _, b := range must(m.Stats(ctx))(m).Buckets {
		if b.Error != "" {
			ids = append(ids, b.ID)
		}
	}
	return ids
}

// whole checks the store, and that it opens without Partial.
func (m *mortal) whole() {
	m.Helper()
	holds(m, m.Store, m.want)
	is(m, m.Close(), nil)
	m.options.Partial = false
	m.reopen()
	holds(m, m.Store, m.want)
}

func inBothLayouts(t *testing.T, test func(*testing.T, store.Options)) {
	t.Parallel()
	for _, ordered := range []bool{false, true} {
		t.Run(fmt.Sprint("ordered=", ordered), func(t *testing.T) { test(t, store.Options{Ordered: ordered}) })
	}
}

func TestOnlyAMissingBucketsKeysAreUnavailable(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, o store.Options) {
		m := newMortal(t, o, 130)
		held := must(m.Stats(ctx))(t).Buckets[1].Keys
		is(t, m.Close(), nil)
		m.kill(1)
		is(t, errorOf(store.Open(ctx, m.dir, nil)), syscall.EIO, "bucket 1", "Options.Partial", "rebuild")
		m.reopen()
		equal(t, fmt.Sprint(m.missing()), "[1]")
		gone := m.read()
		equal(t, int64(len(gone)), held)
		equal(t, must(m.Stats(ctx))(t).Buckets[1].Keys, held)
		refused := m.write()
		equal(t, refused > 0 && refused < 20, true)
		is(t, m.Checkpoint(ctx), nil)
		equal(t, slices.Equal(m.read(), gone), true)

		var batch store.Batch
		for i := range 20 {
			batch.Put([]byte(key(i)), []byte("all or none"))
		}
		for _, err := range []error{
			m.Write(ctx, &batch), m.DeleteRange(ctx, store.Range{Prefix: []byte("key")}), m.Backup(ctx, io.Discard),
			m.Update(ctx, func(tx *store.Tx) error { return tx.Put([]byte(gone[0]), nil) }),
			errorOf(dump(m.Store)), errorOf(collect(m.Scan(ctx, store.Range{Order: store.ReverseKeyOrder, KeysOnly: true}))),
			errorOf(m.Verify(ctx)), errorOf(m.Repair(ctx)), errorOf(m.Resize(ctx, 4, nil)), errorOf(m.Compact(ctx, []int{0}, nil)),
			errorOf(m.Plan(ctx, rebalance.Move{Kind: rebalance.Drain, IDs: []int{0}}, nil)),
		} {
			is(t, err, store.ErrUnavailable, "bucket 1")
		}
		m.read()
		equal(t, must(m.Rebuild(ctx, nil, nil))(t).Keys, held)
		equal(t, must(m.Rebuild(ctx, nil, nil))(t).Keys, 0)
		equal(t, m.write(), 0)
		m.whole()
	})
}

func TestWithoutAnArchiveAPartialStoreOnlyReads(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{Archive: "none"}, 130)
	m.write()
	m.crash()
	m.kill(2)
	m.reopen()
	equal(t, len(m.read()) > 0, true)
	equal(t, m.write(), 26)
	is(t, m.Checkpoint(ctx), store.ErrUnavailable, "no archive")
	says(t, errorOf(m.Rebuild(ctx, nil, nil)), "no archive", "salvage")
	is(t, m.Close(), store.ErrUnavailable, "safe in the journal")
	m.revive(2)
	m.reopen()
	m.whole()
}

func TestADiskThatHasMissedNoWriteComesBack(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	m.kill(0)
	equal(t, len(m.read()) > 0, true) // even before the store has found out
	equal(t, fmt.Sprint(m.missing()), "[0]")
	m.write()
	is(t, m.Checkpoint(ctx), nil)
	m.revive(0)
	m.ReadmitBuckets()
	equal(t, m.write(), 0)
	m.whole()
}

func TestADiskThatHasMissedAWriteNeverServesAgain(t *testing.T) {
	t.Parallel()
	for name, miss := range map[string]func(*mortal){"puts": func(m *mortal) { m.write() }, "a range delete": func(m *mortal) { m.deleteRange(10, 90) }} {
		t.Run(name, func(t *testing.T) {
			m := newMortal(t, store.Options{}, 130)
			miss(m)
			m.kill(1)
			is(t, m.Checkpoint(ctx), nil)
			m.revive(1)
			m.ReadmitBuckets()
			equal(t, fmt.Sprint(m.missing()), "[1]")
			is(t, m.Close(), nil)
			is(t, errorOf(store.Open(ctx, m.dir, nil)), store.ErrCorrupt, "out of date", "Options.Partial")
			report, err := store.Salvage(ctx, m.dir, t.TempDir(), &store.Options{Engine: "memory"})
			says(t, fmt.Errorf("%v: %w", report.Problems, err), "old values")
			m.reopen()
			equal(t, len(m.read()) > 0, true)
			must(m.Rebuild(ctx, []int{1}, nil))(t)
			m.whole()
		})
	}
}

func TestNoWriteIsDroppedBeforeTheArchiveHasIt(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	is(t, m.SyncArchive(ctx), nil)
	end := m.outage()
	m.write()
	m.kill(1)
	is(t, m.Checkpoint(ctx), store.ErrUnavailable, "must reach the archive")
	end()
	m.revive(1)
	m.ReadmitBuckets() // which it would refuse after a drop
	m.whole()
}

func TestNothingIsPrunedWhileABucketIsMissing(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{Retain: time.Nanosecond}, 130)
	m.write()
	m.kill(2)
	for range 6 {
		is(t, m.Checkpoint(ctx), nil)
		m.write()
	}
	is(t, m.Close(), nil)
	m.reopen()
	must(m.Rebuild(ctx, nil, nil))(t)
	m.whole()
}

func TestASnapshotNeverSeesADroppedWrite(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	before := must(m.Snapshot(ctx))(t)
	m.write()
	after, then := must(m.Snapshot(ctx))(t), maps.Clone(m.want)
	m.kill(1)
	is(t, m.Checkpoint(ctx), nil)
	is(t, errorOf(collect(before.Scan(ctx, store.Range{}))), store.ErrUnavailable)
	m.write()
	is(t, m.Checkpoint(ctx), nil)
	must(m.Rebuild(ctx, nil, nil))(t)
	m.write()
	is(t, m.Checkpoint(ctx), nil)
	is(t, errorOf(collect(before.Scan(ctx, store.Range{}))), store.ErrClosed, "rebuilt")
	same(t, must(collect(after.Scan(ctx, store.Range{})))(t), then)
}

// dieInMove runs a move, and kills a disk just before or after its nth commit to a bucket, which
// ends the move. It reports false if the move has fewer commits.
func (m *mortal) dieInMove(move rebalance.Move, serial, n int) (reached bool) {
	var commits int
	var counting, stopped bool
	m.intercept(func(call faults.Call, do func() error) (err error) {
		if call.Name != "apply" {
			return do()
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		if stopped {
			return context.Canceled
		}
		if counting {
			commits++
		}
		if stopped = commits > n/2; !stopped || n%2 == 1 {
			err = do()
		}
		if stopped {
			return context.Canceled
		}
		return err
	})
	steps := 0
	_, err := m.Rebalance(ctx, move, &rebalance.Options{Progress: func(rebalance.Progress) {
		m.change(func() { counting = false })
		if steps++; steps%2 == 0 {
			m.write()
			is(m, m.Checkpoint(ctx), nil)
		}
		m.change(func() { counting = true })
	}})
	m.change(func() { m.hook, m.dead[serial] = nil, err != nil })
	return err != nil
}

func TestADiskCanDieAtEachStepOfAMove(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for i, move := range []rebalance.Move{{Kind: rebalance.Expand, Buckets: 4}, {Kind: rebalance.Relocate}, {Kind: rebalance.Abort}} {
		t.Run(move.String(), func(t *testing.T) {
			t.Parallel()
			if move.Kind == rebalance.Relocate {
				move = rebalance.Move{Kind: rebalance.Compact, IDs: []int{1}}
			}
			// The soak tries every disk at every point. Otherwise they take turns, as do the other choices.
			stride := 7 * raceStride
			if *soak {
				stride = 1
			}
			for life, reached := i%stride, true; reached; life += stride {
				serial, n := life%4, life/4
				t.Run(fmt.Sprintf("bucket %d at %d", serial, n), func(t *testing.T) {
					reached = false
					m := newMortal(t, store.Options{Ordered: life%3 == 0, Relaxed: true}, 130)
					if move.Kind == rebalance.Abort {
						halfway(t, m.Core(), rebalance.Move{Kind: rebalance.Expand, Buckets: 4}, rebalance.Options{Rate: 50_000})
					}
					if reached = m.dieInMove(move, serial, n); reached {
						m.survive(life%5 < 3, life%11 < 3)
					}
				})
			}
		})
	}
}

// survive takes a store that has lost a disk during a move to the end of it.
func (m *mortal) survive(crash, abort bool) {
	if crash {
		m.crash()
		m.reopen()
	}
	missing := m.missing()
	equal(m, len(missing), 1)
	m.read()
	m.write()
	is(m, m.Checkpoint(ctx), nil)
	m.write()
	m.read()
	must(m.Rebuild(ctx, missing, nil))(m)
	holds(m, m.Store, m.want)
	equal(m, m.write(), 0)
	if abort {
		must(m.Abort(ctx, nil))(m)
	}
	must(m.Resume(ctx, nil))(m)
	m.whole()
}

// failDeletes runs an expand until a step has made its copies, and fails to delete the originals.
func (m *mortal) failDeletes() {
	var failing bool
	m.intercept(func(call faults.Call, do func() error) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		if failing = failing || (call.Name == "apply" && call.Ops[0].Value == nil); failing && call.Name == "apply" {
			return context.Canceled
		}
		return do()
	})
	is(m, errorOf(m.Resize(ctx, 4, nil)), context.Canceled)
	m.crash()
}

func TestTheCopiesOfALostSourceAreKept(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{Archive: "none"}, 130)
	held := must(m.Stats(ctx))(t).Buckets[0].Keys
	m.failDeletes()
	m.kill(0)
	m.reopen()
	equal(t, int64(len(m.read())) < held, true)
	is(t, errorOf(m.Abort(ctx, nil)), store.ErrUnavailable)
	equal(t, int64(len(m.read())) < held, true)
	m.revive(0)
	m.ReadmitBuckets()
	m.write()
	must(m.Resume(ctx, nil))(t)
	m.whole()
}

func TestASourceCannotComeBackBehindWritesToWhatItGaveAway(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	m.failDeletes()
	m.kill(0)
	m.reopen()
	for range 5 {
		m.write()
	}
	is(t, m.Close(), nil)
	m.revive(0)
	m.reopen()
	m.read()
	must(m.Rebuild(ctx, nil, nil))(t)
	must(m.Resume(ctx, nil))(t)
	m.whole()
}

func TestADestinationComesBackWithoutItsStrays(t *testing.T) {
	t.Parallel()
	m := newMortal(t, store.Options{}, 130)
	m.failDeletes()
	m.kill(3)
	m.reopen()
	for range 5 {
		m.write()
	}
	is(t, m.Close(), nil)
	m.revive(3)
	m.reopen()
	must(m.Rebuild(ctx, nil, nil))(t)
	must(m.Resume(ctx, nil))(t)
	m.whole()
}

func TestAStepAmidACheckpointLeavesTheProofSound(t *testing.T) {
	effort.Slow(t)
	inBothLayouts(t, func(t *testing.T, o store.Options) {
		for serial := range 4 {
			m := newMortal(t, o, 130)
			moving, cancel := context.WithCancel(ctx)
			steps := 0
			_, err := m.Expand(moving, 4, &rebalance.Options{Progress: func(rebalance.Progress) {
				switch steps++; steps {
				case 2: // bucket 1 refuses its share, so the others hold half an epoch
					m.write()
					m.deleteRange(40, 50)
					m.intercept(func(call faults.Call, do func() error) error {
						if call.Name == "apply" && serialOf(call.Location) == 1 && strings.Contains(string(call.Ops[0].Value), "write 1") {
							return store.ErrNoSpace
						}
						return do()
					})
					is(t, m.Checkpoint(ctx), store.ErrNoSpace)
				case 4:
					cancel()
				}
			}})
			cancel()
			is(t, err, context.Canceled)
			m.kill(serial)
			m.intercept(nil)
			m.survive(serial%2 == 0, false)
		}
	})
}

func TestSeveralBucketsAreRebuiltAfterMoves(t *testing.T) {
	effort.Slow(t)
	inBothLayouts(t, func(t *testing.T, o store.Options) {
		m := newMortal(t, o, 130)
		m.deleteRange(20, 60)
		m.write()
		must(m.Expand(ctx, 5, nil))(t)
		must(m.Drain(ctx, 0, nil))(t)
		m.kill(1)
		m.kill(4)
		equal(t, fmt.Sprint(m.missing()), "[1 4]")
		m.write()
		m.kill(2)
		is(t, m.Checkpoint(ctx), nil)
		says(t, errorOf(m.Rebuild(ctx, []int{0}, nil)), "no bucket 0", "[1 2 3 4]")
		var last rebalance.Progress
		report := must(m.Rebuild(ctx, nil, &rebalance.Options{Progress: func(p rebalance.Progress) { last = p }}))(t)
		equal(t, fmt.Sprint(last.Move, last.Keys, last.TotalKeys, last.Running), fmt.Sprint("rebuild [1 2 4] ", report.Keys, report.Keys, false))
		m.whole()
	})
}
