package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// takeAway makes a folder vanish, as an unmount would, until the result is called.
func takeAway(t *testing.T, dir string) (bringBack func()) {
	is(t, os.Rename(dir, dir+".away"), nil)
	return func() { replace(t, dir, dir+".away") }
}

func namesIn(t *testing.T, dir string) []string { return must(filepath.Glob(dir + "/*"))(t) }

// stopAtOnce begins a move, and stops it before its first key.
func stopAtOnce(t *testing.T, s *store.Core, move rebalance.Move, locations ...string) {
	moving, cancel := context.WithCancel(ctx)
	defer cancel()
	is(t, errorOf(s.Rebalance(moving, move, &rebalance.Options{Locations: locations, Progress: func(rebalance.Progress) { cancel() }})), context.Canceled)
}

func TestNoStoreStartsEmptyBesideItsOwnBuckets(t *testing.T) {
	o := store.Options{Buckets: 2, Locations: []string{t.TempDir()}}
	s, dir, data := filled(t, o, 10)
	var backup bytes.Buffer
	is(t, errors.Join(s.Backup(ctx, &backup), s.Close()), nil)
	restored, rehomed := filepath.Join(t.TempDir(), "restored"), filepath.Join(t.TempDir(), "rehomed")
	is(t, store.Restore(ctx, restored, &backup, &o), nil) // two stores may share the folder

	refused := func(dir string) {
		t.Helper()
		bringBack := takeAway(t, dir)
		is(t, os.Mkdir(dir, 0o700), nil)
		says(t, errorOf(store.Open(ctx, dir, &o)), "belongs to a store that was here", "mounted")
		says(t, errorOf(store.OpenRecords(ctx, dir, &o)), "belongs to a store that was here")
		equal(t, len(namesIn(t, dir)), 0)
		bringBack()
		s := open(t, dir, &o)
		holds(t, s, data)
		is(t, s.Close(), nil)
	}
	refused(dir)
	refused(restored)
	is(t, store.Rehome(ctx, dir, rehomed, nil), nil)
	refused(rehomed)

	// A home that a store has left is free again.
	is(t, os.Rename(restored, restored+"2"), nil)
	is(t, open(t, restored+"2", nil).Close(), nil)
	holds(t, open(t, restored, &o), contents{})
}

func TestTheBucketsOfALostHomeCanBeSalvaged(t *testing.T) {
	o := store.Options{Buckets: 2, Locations: []string{t.TempDir()}}
	dir, data, _ := closed(t, o, 10)
	closed(t, o, 3) // a neighbour in the same folder
	takeAway(t, dir)
	to := t.TempDir()
	is(t, errorOf(store.Salvage(ctx, dir+"-mistyped", to, &o)), store.ErrNoStore)
	equal(t, len(must(store.Salvage(ctx, dir, to, &o))(t).Problems) > 0, true)
	holds(t, open(t, to, nil), data)
	is(t, errorOf(os.Stat(dir)), os.ErrNotExist)
}

func TestAStoreLeavesNothingInAFolderThatItLeaves(t *testing.T) {
	disk := t.TempDir()
	s, dir, _ := filled(t, store.Options{Buckets: 2, Locations: []string{disk}}, 10)
	equal(t, len(namesIn(t, disk)), 3)
	must(s.Relocate(ctx, nil, &rebalance.Options{Locations: []string{dir}}))(t)
	equal(t, len(namesIn(t, disk)), 0)
}

func TestMovedBucketsAreFoundInTheGivenLocations(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		root := t.TempDir()
		was, stale, now := root+"/was", root+"/stale", root+"/now"
		dir, _, _ := closed(t, store.Options{Engine: engine, Buckets: 2, Window: 1, Locations: []string{was}}, 10)
		is(t, os.CopyFS(stale, os.DirFS(was)), nil)
		s, data := open(t, dir, nil), sample(20)
		load(t, s, data)
		is(t, errors.Join(s.Close(), os.Rename(was, now)), nil)

		is(t, errorOf(store.Open(ctx, dir, &store.Options{Locations: []string{stale}})), store.ErrCorrupt, "give its folder as a location")
		equal(t, must(store.Salvage(ctx, dir, root+"/salvaged", &store.Options{Buckets: 1, Engine: "bolt", Locations: []string{now}}))(t).Keys, 20)
		for _, o := range []*store.Options{{Locations: []string{now}, ReadOnly: true}, {Locations: []string{stale, now}}} {
			s = open(t, dir, o)
			same(t, must(dump(s))(t), data)
			is(t, s.Close(), nil)
		}
		s = open(t, dir, nil) // it has remembered, for the buckets to come as well
		must(s.Resize(ctx, 3, nil))(t)
		holds(t, s, data)
		is(t, errorOf(os.Stat(was)), os.ErrNotExist)
	})
}

func TestNoBucketIsMadeInAFolderThatHasGone(t *testing.T) {
	first, second := t.TempDir(), t.TempDir()
	s, _, data := filled(t, store.Options{Buckets: 2, Window: 1, Locations: []string{first, second}}, 10)
	bringBack := takeAway(t, second)
	says(t, errorOf(s.Spread(ctx, nil)), second, "mount its disk")
	is(t, errorOf(os.Stat(second)), os.ErrNotExist)
	bringBack()
	must(s.Spread(ctx, nil))(t)
	holds(t, s, data)
}

func TestALinkedBucketStaysOnItsDisk(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		dir, data, buckets := closed(t, store.Options{Engine: engine, Buckets: 1}, 10)
		big, twin := t.TempDir(), copyOf(t, dir)
		name := filepath.Base(buckets[0])
		target := filepath.Join(big, name)
		is(t, errors.Join(os.Rename(buckets[0], target), os.Symlink(target, buckets[0])), nil)
		is(t, errors.Join(os.RemoveAll(twin+"/"+name), os.Symlink(target, twin+"/"+name)), nil)
		says(t, errorOf(store.Open(ctx, twin, nil)), "is a copy of the store in "+dir)

		s := open(t, dir, nil)
		must(s.Compact(ctx, nil, nil))(t)
		holds(t, s, data)
		now := must(s.Stats(ctx))(t).Buckets[0].Location
		equal(t, fmt.Sprint(must(filepath.Glob(big+"/bucket-*"))(t)), fmt.Sprint([]string{now}))
		equal(t, len(must(filepath.Glob(dir+"/bucket-*"))(t)), 0)
	})
}

func TestACopyLeavesTheOriginalsEmptyBucketsAlone(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		dir, data, _ := closed(t, store.Options{Engine: engine, Buckets: 1}, 0)
		twin, to := copyOf(t, dir), &rebalance.Options{Locations: []string{t.TempDir()}}
		s := open(t, dir, nil)
		must(s.Relocate(ctx, nil, to))(t)
		is(t, s.Close(), nil)
		c := open(t, twin, nil)
		is(t, errorOf(c.Relocate(ctx, nil, to)), backend.ErrExist, "copy of this store")
		must(c.Relocate(ctx, nil, to))(t) // under other names
		holds(t, open(t, dir, nil), data)
	})
}

func TestACopyOfAStoreWithAllOfItsDisksIsAStoreOfItsOwn(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		root := t.TempDir()
		dir, disk := root+"/tree/home", root+"/tree/disk"
		s, data := open(t, dir, &store.Options{Engine: engine, Buckets: 2, Window: 1, Locations: []string{disk}}), sample(10)
		load(t, s, data)
		is(t, s.Close(), nil)
		for to, from := range map[string]string{"/whole": root + "/tree", "/apart/home": dir, "/apart/other": disk} {
			is(t, os.CopyFS(root+to, os.DirFS(from)), nil)
		}
		// The original's disk is no copy, whatever name it goes by.
		is(t, os.Symlink(disk, root+"/link"), nil)
		says(t, errorOf(store.Open(ctx, root+"/apart/home", &store.Options{Locations: []string{root + "/link"}})), "shares buckets")
		bringBack := takeAway(t, disk)
		says(t, errorOf(store.Open(ctx, root+"/apart/home", &store.Options{Locations: []string{disk + ".away"}})), "shares buckets")
		bringBack()

		s, later := open(t, dir, nil), sample(20)
		load(t, s, later)
		is(t, s.Close(), nil)
		before := snapshot(t, disk)
		equal(t, must(store.Salvage(ctx, root+"/whole/home", root+"/salvaged", &store.Options{Buckets: 1, Engine: "bolt"}))(t).Keys, 10)
		for copied, o := range map[string]*store.Options{"/whole/home": nil, "/apart/home": {Locations: []string{root + "/apart/other"}}} {
			s := open(t, root+copied, o)
			must(s.Resize(ctx, 3, nil))(t)
			holds(t, s, data)
		}
		same(t, snapshot(t, disk), before)
		holds(t, open(t, dir, nil), later)
	})
}

func TestACopyOfAnUnfinishedRestoreCannotClearTheFinishedOne(t *testing.T) {
	s, _, data := filled(t, store.Options{Buckets: 1}, 10)
	var backup bytes.Buffer
	is(t, s.Backup(ctx, &backup), nil)
	dir, twin, o := t.TempDir(), "", &store.Options{Locations: []string{t.TempDir()}}
	is(t, store.Restore(ctx, dir, io.MultiReader(bytes.NewReader(backup.Bytes()), onRead(func() { twin = copyOf(t, dir) })), o), nil)
	says(t, store.Restore(ctx, twin, bytes.NewReader(backup.Bytes()), o), "unfinished copy")
	bringBack := takeAway(t, dir)
	says(t, store.Restore(ctx, twin, bytes.NewReader(backup.Bytes()), o), "newer than the manifest")
	bringBack()
	holds(t, open(t, dir, nil), data)
}

func TestACopyOfARehomedStoreIsStillACopy(t *testing.T) {
	dir, _, _ := closed(t, store.Options{Buckets: 1, Locations: []string{t.TempDir()}}, 1)
	twin, to := copyOf(t, dir), t.TempDir()
	is(t, store.Rehome(ctx, dir, to, nil), nil)
	says(t, errorOf(store.Open(ctx, twin, nil)), "is a copy of the store in "+to)
}

func TestACopyOfALiveStoreIsRefusedOrWhole(t *testing.T) {
	engine, setHook := hooked(t, "bolt")
	s, dir, old := filled(t, store.Options{Engine: engine, Buckets: 2}, 20)
	moments, next := []string{copyOf(t, dir)}, contents{}
	var batch store.Batch
	for k := range old {
		next[k] = "next"
		batch.Put([]byte(k), []byte("next"))
	}
	is(t, s.Write(ctx, &batch), nil)
	first := must(s.Stats(ctx))(t).Buckets[0].Location
	setHook(func(call faults.Call, do func() error) error {
		if call.Name == "apply" && call.Location != first {
			return faults.ErrInjected
		}
		return do()
	})
	is(t, s.Checkpoint(ctx), faults.ErrInjected)
	moments = append(moments, copyOf(t, dir))
	setHook(nil)
	is(t, s.Checkpoint(ctx), nil)
	moments = append(moments, copyOf(t, dir))

	// Each file may come from any moment: before, in the middle of, or after the checkpoint.
	files := must(filepath.Glob(dir + "/[Mbj]*"))(t)
	equal(t, len(files), 5)
	opened := 0
	for mix := range 3 * 3 * 3 * 3 * 3 {
		mixed := t.TempDir()
		for _, file := range files {
			is(t, os.Link(filepath.Join(moments[mix%3], filepath.Base(file)), filepath.Join(mixed, filepath.Base(file))), nil)
			mix /= 3
		}
		c, err := store.Open(ctx, mixed, &store.Options{ReadOnly: true})
		if err != nil {
			is(t, err, store.ErrCorrupt)
			continue
		}
		if got := must(dump(c))(t); got[key(0)] == "next" {
			same(t, got, next)
		} else {
			same(t, got, old)
		}
		is(t, c.Close(), nil)
		opened++
	}
	equal(t, opened >= 3, true)
}

func TestAHomeFileThatGoesFromUnderAStoreIsReportedAndPutBack(t *testing.T) {
	effort.Slow(t)
	for _, name := range []string{"MANIFEST", "journal-0", "journal-1"} {
		for _, replaced := range []bool{false, true} {
			t.Run(fmt.Sprint(name, replaced), func(t *testing.T) {
				s, dir, data := filled(t, store.Options{Buckets: 1}, 5)
				path := filepath.Join(dir, name)
				for _, writes := range []bool{true, false} {
					is(t, os.Remove(path), nil)
					if replaced {
						is(t, os.WriteFile(path, []byte("someone's"), 0o600), nil)
					}
					if writes {
						data["late"] = "write"
						is(t, s.Put(ctx, []byte("late"), []byte("write")), nil)
					}
					is(t, s.Checkpoint(ctx), store.ErrCorrupt, name, "while the store was open")
					holds(t, open(t, copyOf(t, dir), nil), data) // what a kill would leave
					is(t, s.Checkpoint(ctx), nil)
				}
				if replaced {
					equal(t, string(must(os.ReadFile(path+".replaced"))(t)), "someone's")
				}
			})
		}
	}
}

func TestAJournalThatIsOverwrittenInPlaceLosesNothing(t *testing.T) {
	for _, size := range []int{0, 1 << 20} {
		for _, pending := range []bool{false, true} {
			s, dir, data := filled(t, store.Options{Buckets: 1}, 5)
			if pending {
				data["late"] = "write"
				is(t, s.Put(ctx, []byte("late"), []byte("write")), nil)
			}
			for _, name := range []string{"/journal-0", "/journal-1"} {
				is(t, os.WriteFile(dir+name, make([]byte, size), 0o600), nil)
			}
			if err := s.Close(); size == 0 || !pending { // otherwise the checkpoint has left no trace of it
				is(t, err, store.ErrCorrupt, "overwritten")
			}
			holds(t, open(t, dir, nil), data)
		}
	}
}

func TestAStoreWritesNothingIntoAFolderThatIsNoLongerItsOwn(t *testing.T) {
	s, dir, _ := filled(t, store.Options{Buckets: 1}, 5)
	takeAway(t, dir)
	is(t, open(t, dir, &store.Options{Buckets: 1}).Close(), nil)
	before := snapshot(t, dir)
	says(t, s.Put(ctx, []byte("k"), nil), "emptied, moved or unmounted")
	is(t, s.Close(), store.ErrCorrupt)
	same(t, snapshot(t, dir), before)
}

func TestALostBucketFailsACheckpointThatDoesNotWriteToIt(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 2}, 0)
	data["k"] = "v"
	is(t, s.Put(ctx, []byte("k"), []byte("v")), nil)
	for _, b := range must(s.Stats(ctx))(t).Buckets {
		if b.Keys == 0 {
			bringBack := takeAway(t, b.Location)
			is(t, s.Checkpoint(ctx), store.ErrCorrupt, "safe in the journal")
			is(t, s.Close(), store.ErrCorrupt)
			bringBack()
		}
	}
	holds(t, open(t, dir, nil), data)
}

func TestAMoveOntoADeadDiskCanBeAborted(t *testing.T) {
	for _, move := range []rebalance.Move{spread, {Kind: rebalance.Relocate}} {
		for _, whileOpen := range []bool{false, true} {
			t.Run(fmt.Sprint(move, whileOpen), func(t *testing.T) {
				dir, disk := t.TempDir(), t.TempDir()
				r := openRecords(t, dir, &store.Options{Buckets: 2, Window: 1, Locations: []string{dir, disk}})
				must(r.AppendBatch(ctx, make([][]byte, 4)))(t)
				if move.Kind == rebalance.Spread {
					stopAtOnce(t, r.Core(), move)
				} else {
					stopAtOnce(t, r.Core(), move, disk)
				}
				if !whileOpen {
					is(t, r.Close(), nil)
				}
				if takeAway(t, disk); !whileOpen {
					r = openRecords(t, dir, nil)
				}
				must(r.AppendBatch(ctx, make([][]byte, 4)))(t) // some of them for the dead disk
				is(t, r.Checkpoint(ctx), store.ErrCorrupt)
				says(t, errorOf(r.Resume(ctx, nil)), "abort the move")
				must(r.Abort(ctx, nil))(t)
				is(t, r.Close(), nil)
				equal(t, must(openRecords(t, dir, nil).Verify(ctx))(t).Keys, 8)
				is(t, errorOf(os.Stat(disk)), os.ErrNotExist)
			})
		}
	}
}

func TestAMoveOffADeadDiskThatIsEmptyCanBeFinished(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		disk := t.TempDir()
		s, dir, data := filled(t, store.Options{Engine: engine, Buckets: 1, Locations: []string{disk}}, 10)
		moving, cancel := context.WithCancel(ctx)
		defer cancel()
		is(t, errorOf(s.Relocate(moving, nil, &rebalance.Options{Locations: []string{dir}, Progress: func(p rebalance.Progress) {
			if p.Keys == 10 {
				cancel()
			}
		}})), context.Canceled)
		is(t, s.Close(), nil)
		takeAway(t, disk)
		s = open(t, dir, nil)
		says(t, errorOf(s.Abort(ctx, nil)), "resume the move")
		must(s.Resume(ctx, nil))(t)
		is(t, s.Close(), nil)
		holds(t, open(t, dir, nil), data)
	})
}
