package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A filling is a store of either kind, alone on a small disk. Its entries are numbered from 0.
type filling struct {
	*testing.T
	*store.Core
	dir     string
	options store.Options
	size    int // of a value
	keys    *store.Store
	records *store.Records
	n       int
}

func (f *filling) open(records bool) {
	if records {
		f.records = openRecords(f.T, f.dir, &f.options)
		f.Core = f.records.Core()
	} else {
		f.keys = open(f.T, f.dir, &f.options)
		f.Core = f.keys.Core()
	}
}

// add writes 50 entries that no engine can compress.
func (f *filling) add() (err error) {
	var batch store.Batch
	values := make([][]byte, 50)
	for i := range values {
		values[i] = make([]byte, f.size)
		_, _ = rand.NewChaCha8([32]byte{byte(i), byte(f.n), byte(f.n >> 8), byte(f.n >> 16)}).Read(values[i])
		batch.Put([]byte(key(f.n+i)), values[i])
	}
	if f.records != nil {
		_, err = f.records.AppendBatch(ctx, values)
	} else {
		err = f.keys.Write(ctx, &batch)
	}
	if err == nil {
		f.n += len(values)
	}
	return err
}

func (f *filling) fill() {
	err := f.add()
	for err == nil {
		err = f.add()
	}
	is(f, err, store.ErrNoSpace, "kept for deletes and moves")
	is(f, f.Checkpoint(ctx), nil)
}

func (f *filling) delete(from, to int) {
	if f.keys != nil {
		is(f, f.keys.DeleteRange(ctx, store.Range{Start: []byte(key(to / 2)), End: []byte(key(to))}), nil)
		to /= 2
	}
	for i := from; i < to; i++ {
		if f.records != nil {
			is(f, f.records.Delete(ctx, shard.Label(i)), nil)
		} else {
			is(f, f.keys.Delete(ctx, []byte(key(i))), nil)
		}
	}
}

func TestAStoreThatFillsItsOwnDiskCanDeleteAndRelocate(t *testing.T) {
	if !isolated(t) {
		return
	}
	type variant struct {
		engine          string
		megabytes, size int
		records, apart  bool
	}
	variants := []variant{{"bolt", 12, 1000, false, false}, {"bolt", 8, 3000, true, true}, {"badger", 96 + 40, 10_000, true, false}, {"pebble", 64 + 32, 10_000, false, false}}
	if *soak {
		variants = nil
		for engine, reserve := range map[string]int{"bolt": 0, "badger": 96, "pebble": 64} {
			for i, size := range []int{100, 1000, 1000, 20_000} {
				variants = append(variants, variant{engine, reserve + 48, size, i == 1, i == 2})
			}
		}
	}
	for _, v := range variants {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			disk := ownDisk(t, v.megabytes<<20)
			f := &filling{T: t, dir: disk, size: v.size, options: store.Options{Engine: v.engine, Buckets: 3, Relaxed: true}}
			if v.apart {
				f.dir, f.options.Locations = t.TempDir(), []string{disk}
			}
			f.open(v.records)
			f.fill()
			full := f.n
			is(t, f.Close(), nil)
			f.open(v.records)
			f.fill()

			before := f.n
			f.delete(0, full/2)
			f.fill()
			if t.Logf("%d entries, %d after a restart, and %d more after deleting %d", full, before, f.n-before, full/2); f.n-before < full/20 {
				t.Fatalf("deleting has made little room")
			}
			must(f.Relocate(ctx, nil, &rebalance.Options{Locations: []string{t.TempDir()}}))(t)
			is(t, errors.Join(f.add(), f.Checkpoint(ctx)), nil)
			equal(t, must(f.Verify(ctx))(t).Keys, int64(f.n-full/2))
		})
	}
}

// bbolt needs adjacent pages for a large value, and copies its neighbours with it.
func TestLargeValuesLeaveAWayOutOfAFullDisk(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, size := range []int{12_000, 50_000, 300_000} {
		for _, o := range []store.Options{{Buckets: 8}, {Buckets: 2, Ordered: true, Memory: 4 << 20}} {
			t.Run(fmt.Sprint(size, o.Buckets, o.Ordered), func(t *testing.T) {
				disk, value, n := ownDisk(t, min(1000*size, 40<<20)), make([]byte, size), 0
				o.Relaxed = true
				s, name := open(t, disk, &o), func(i int) []byte { return fmt.Append(nil, i*7919%10_007) }
				for round := range 2 {
					first := n
					err := s.Put(ctx, name(n), value)
					for ; err == nil; err = s.Put(ctx, name(n), value) {
						n++
					}
					is(t, err, store.ErrNoSpace, "kept for deletes and moves")
					is(t, s.Checkpoint(ctx), nil)
					if t.Logf("round %d: %d values", round, n-first); n == first {
						t.Fatal("no value fits")
					}
					for i := first; i < n && round == 0; i++ {
						is(t, s.Delete(ctx, name(i)), nil)
					}
					is(t, errors.Join(s.Checkpoint(ctx), s.Close()), nil)
					s = open(t, disk, &o)
				}
			})
		}
	}
}

// A change to a small value copies the large ones beside it, whatever the average is.
func TestMixedSizesLeaveAWayOutOfAFullDisk(t *testing.T) {
	if !isolated(t) {
		return
	}
	disk, value := ownDisk(t, 40<<20), make([]byte, 300_000)
	s := open(t, disk, &store.Options{Buckets: 1, Relaxed: true})
	for n := range 4000 {
		if n == 60 {
			value = value[:500]
		}
		if err := s.Put(ctx, fmt.Append(nil, n*7919), value); err != nil {
			is(t, err, store.ErrNoSpace, "kept for deletes and moves")
			break
		}
	}
	is(t, s.Checkpoint(ctx), nil)
}

func TestALoadOrARestoreThatFitsASmallDiskIsTaken(t *testing.T) {
	if !isolated(t) {
		return
	}
	const keys, size = 3000, 1000
	entries := func(yield func(store.Entry, error) bool) {
		for i := 0; yield(store.Entry{Key: []byte(key(i)), Value: make([]byte, size)}, nil) && i+1 < keys; i++ {
		}
	}
	disk, leave := smallDisk(t)
	leave(3 * keys * size)
	s := open(t, disk+"/loaded", &store.Options{Buckets: 2})
	equal(t, must(s.Load(ctx, entries))(t), keys)
	var backup bytes.Buffer
	is(t, errors.Join(s.Backup(ctx, &backup), s.Close()), nil)
	leave(3 * keys * size)
	is(t, store.Restore(ctx, disk+"/restored", &backup, nil), nil)

	// One that does not fit says how far it came.
	leave(keys * size / 2)
	s = open(t, disk+"/cut", &store.Options{Buckets: 2})
	stored, err := s.Load(ctx, entries)
	is(t, err, store.ErrNoSpace)
	equal(t, stored > 0, true)
	equal(t, must(s.Stats(ctx))(t).Keys, stored)
}

func TestAPolicyWaitsForTheRoomThatItsMoveNeeds(t *testing.T) {
	if !isolated(t) {
		return
	}
	disk, leave := smallDisk(t)
	s, dir, data := filled(t, store.Options{Engine: "pebble", Buckets: 1, Locations: []string{disk}}, 1000)
	is(t, s.Close(), nil)
	leave(75 << 20) // enough for the move, but not for writes after it
	s = open(t, dir, &store.Options{Policy: &rebalance.Policy{MaxBucketBytes: 100_000}})
	stats := await(t, s.Core(), inState(rebalance.PolicyFailing))
	says(t, errors.New(stats.Policy.Reason), "out of space", disk)
	equal(t, stats.Move == nil && len(stats.Buckets) == 1, true)
	leave(plenty)
	await(t, s.Core(), settledUnder(100_000))
	holds(t, s, data)
}

// Records ascend, so the largest can all lie in each bucket's last leaf, which every commit copies for its meta record.
func TestLargeRecordsAfterSmallOnesLeaveAWayOutOfAFullDisk(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, v := range []struct{ small, buckets int }{{60, 6}, {3000, 8}, {8000, 6}} {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			disk, value, n := ownDisk(t, 40<<20), make([]byte, 400_000), 0
			r := openRecords(t, disk, &store.Options{Buckets: v.buckets, Relaxed: true})
			for ; n < v.small; n++ {
				must(r.Append(ctx, value[:1000]))(t)
			}
			_, err := r.Append(ctx, value)
			for ; err == nil; _, err = r.Append(ctx, value) {
				n++
			}
			is(t, err, store.ErrNoSpace, "kept for deletes and moves")
			is(t, r.Checkpoint(ctx), nil)
			for id := range shard.Label(n / 2) {
				is(t, r.Delete(ctx, id), nil)
			}
			is(t, r.Checkpoint(ctx), nil)
			equal(t, must(r.Verify(ctx))(t).Keys, int64(n-n/2))
		})
	}
}

// Each of many bbolt files needs room of its own to delete large values.
func TestAMoveOfLargeValuesLeavesAWayOutOfAFullDisk(t *testing.T) {
	if !isolated(t) {
		return
	}
	const size, count = 250_000, 240
	var backup bytes.Buffer
	for _, v := range []struct {
		megabytes int
		late      bool // the disk shrinks once the move has begun
	}{{215, false}, {205, true}, {220, true}, {290, false}} {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			disk, value := ownDisk(t, 400<<20), make([]byte, size)
			s := open(t, disk, &store.Options{Buckets: 48, Relaxed: true, Memory: 16 << 20})
			for i := range count {
				is(t, s.Put(ctx, []byte(key(i)), value), nil)
			}
			if is(t, s.Checkpoint(ctx), nil); backup.Len() == 0 {
				is(t, s.Backup(ctx, &backup), nil)
			}
			shrink := func(rebalance.Progress) {
				is(t, unix.Mount("own", disk, "tmpfs", unix.MS_REMOUNT, fmt.Sprintf("size=%dm", v.megabytes)), nil)
			}
			if !v.late {
				shrink(rebalance.Progress{})
			}
			if _, err := s.Compact(ctx, nil, &rebalance.Options{Progress: shrink}); v.megabytes == 290 {
				is(t, err, nil)
			} else if err != nil {
				is(t, err, store.ErrNoSpace)
			}
			is(t, errors.Join(s.DeleteRange(ctx, store.Range{Start: []byte(key(count / 2))}), s.Checkpoint(ctx)), nil)
			if must(s.Stats(ctx))(t).Move != nil {
				must(s.Abort(ctx, nil))(t)
			}
			equal(t, must(s.Verify(ctx))(t).Keys, count/2)
		})
	}
	// A restore keeps no such room, since it deletes nothing.
	disk, leave := smallDisk(t)
	leave(5 * count * size / 2)
	is(t, store.Restore(ctx, disk+"/restored", &backup, &store.Options{Memory: 64 << 20}), nil)
}
