package store_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// putLarge writes the keys from first up to end, with values of 10 KB that repeat a letter.
func putLarge(s *store.Store, first, end int, letter string) (err error) {
	for i := first; i < end && err == nil; i++ {
		err = s.Put(ctx, []byte(key(i)), []byte(strings.Repeat(letter, 10_000)))
	}
	return err
}

func TestARebuildThatDoesNotFitLeavesTheStoreItsRoom(t *testing.T) {
	if !isolated(t) {
		return
	}
	const keys = 800
	home, leave := smallDisk(t)
	spare, dying := ownDisk(t, 2<<20), t.TempDir()+"/buckets"
	o := &store.Options{Buckets: 2, Relaxed: true, Partial: true, Archive: t.TempDir(), Locations: []string{home + "/buckets", dying}}
	s := open(t, home+"/store", o)
	is(t, errors.Join(putLarge(s, 0, keys, "a"), s.Close(), os.RemoveAll(dying)), nil)
	s = open(t, home+"/store", o)
	onto := func(place string) error {
		return errorOf(s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{place}}))
	}

	leave(4 << 20)
	is(t, onto(home+"/buckets"), store.ErrNoSpace, "is removed")
	for i, added := keys, 0; added < 40; i++ {
		if err := putLarge(s, i, i+1, "b"); !errors.Is(err, store.ErrUnavailable) { // as for the missing bucket's keys
			is(t, err, nil)
			added++
		}
	}
	is(t, s.Checkpoint(ctx), nil)
	// On a disk of its own it keeps its progress.
	err := onto(spare)
	is(t, err, store.ErrNoSpace, "are kept for")
	equal(t, strings.Contains(err.Error(), "is removed"), false)
	is(t, onto(t.TempDir()), nil)
	equal(t, must(s.Verify(ctx))(t).Keys, keys+40)
}

func TestASnapshotEndsBeforeAWriteIsRefused(t *testing.T) {
	if !isolated(t) {
		return
	}
	// Either its old values outgrow the disk, or they fit and new keys need their room later.
	for _, v := range []struct{ stored, overwritten, added int }{{900, 900, 0}, {400, 300, 850}} {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			s := open(t, ownDisk(t, 20<<20), &store.Options{Buckets: 2, Relaxed: true, Memory: 2 << 20})
			is(t, errors.Join(putLarge(s, 0, v.stored, "a"), s.Checkpoint(ctx)), nil)
			snapshot := must(s.Snapshot(ctx))(t)
			is(t, errors.Join(putLarge(s, 0, v.overwritten, "b"), s.Checkpoint(ctx)), nil)
			if v.added > 0 {
				equal(t, must(snapshot.Get(ctx, []byte(key(0))))(t)[0], 'a')
			}
			is(t, errors.Join(putLarge(s, v.stored, v.stored+v.added, "c"), s.Checkpoint(ctx)), nil)
			is(t, errorOf(snapshot.Get(ctx, []byte(key(0)))), store.ErrNoSpace, "the snapshot has ended")
		})
	}
}

func TestAMoveCanBeAbortedAfterAnotherProgramHasFilledItsDestination(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, engine := range diskEngines {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(engine, restart), func(t *testing.T) {
				disk := ownDisk(t, map[string]int{"bolt": 16, "pebble": 170, "badger": 230}[engine]<<20)
				s, dir, data := filled(t, store.Options{Engine: engine, Buckets: 1, Memory: 1 << 20}, 3000)
				_, err := s.Relocate(ctx, nil, &rebalance.Options{Locations: []string{disk}, Progress: func(p rebalance.Progress) {
					if p.Keys > 0 {
						fillUp(t, disk)
					}
				}})
				is(t, err, store.ErrNoSpace)
				if restart {
					is(t, s.Close(), nil)
					s = open(t, dir, nil)
				}
				must(s.Abort(ctx, nil))(t)
				carriesOn(t, s, dir, data)
			})
		}
	}
}

// fillUp takes the last byte of a disk.
func fillUp(t *testing.T, disk string) {
	file := must(os.CreateTemp(disk, "filler"))(t)
	var err error
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	is(t, file.Close(), nil)
}

func TestAMoveToAnotherDiskBeginsOnlyIfItLeavesTheFloor(t *testing.T) {
	if !isolated(t) {
		return
	}
	disk, leave := smallDisk(t)
	s, dir, data := filled(t, store.Options{Engine: "pebble", Buckets: 1}, 1000)
	o := &rebalance.Options{Locations: []string{disk}}
	leave(75 << 20)
	is(t, errorOf(s.Relocate(ctx, nil, o)), store.ErrNoSpace, "the move needs")
	leave(90 << 20)
	must(s.Relocate(ctx, nil, o))(t)
	// A compaction gives room back, so it may use the floor.
	leave(78 << 20)
	must(s.Compact(ctx, nil, nil))(t)
	leave(plenty)
	carriesOn(t, s, dir, data)
}

func TestALoadThatRunsOutOfRoomToSortStoresAFirstPartUpToTheFloor(t *testing.T) {
	if !isolated(t) {
		return
	}
	name := func(i int) []byte { return fmt.Append(nil, i*7919%10_007) }
	// A run of 4 MiB would be too large for one write.
	s := open(t, ownDisk(t, 12<<20), store.Options{Buckets: 2, Memory: 32 << 20}.SortingAfter(1))
	stored, err := s.Load(ctx, func(yield func(store.Entry, error) bool) {
		for i := 0; yield(store.Entry{Key: name(i), Value: make([]byte, 2500)}, nil); i++ {
		}
	})
	is(t, err, store.ErrNoSpace)
	equal(t, stored > 1000, true)
	equal(t, must(s.Stats(ctx))(t).Keys, stored)
	for i := range int(stored) {
		must(s.Get(ctx, name(i)))(t)
	}
}
