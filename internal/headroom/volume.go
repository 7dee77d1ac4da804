package headroom

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

const (
	// The floor is an eighth of the room that the store can have on a disk, within these bounds.
	minFloor, maxFloor = 256 << 10, 256 << 20
	// cost is the most room that a written byte takes: once in the journal, and twice in a half-empty page.
	cost = 3
	// The writes that await a checkpoint get this part of the spare room. It is less than
	// would fit, because the journal's files keep the size that they have had.
	windowPart = 8
)

// A volume is a file system that holds the journal, some buckets, or both.
type volume struct {
	path     string
	free     int64
	reserve  int64         // what its engines need to find free
	copies   int64         // the part of that for each bucket whose engine copies on write
	floor    int64         // what is kept free on top of that
	reusable map[int]int64 // the free room inside each bucket, by serial number
	files    []string      // the store's own
	journal  bool
	written  int64 // the size of the smaller file of the journal, which is overwritten in place
}

type volumes map[uint64]*volume

// measure returns the store's volumes that are too tight to take so many bytes without a thought.
func measure(ctx context.Context, set *buckets.Set, wanted int64) volumes {
	all := volumes{}
	at := func(path string) *volume {
		space, err := disk.SpaceAt(path)
		if err != nil {
			return &volume{reusable: map[int]int64{}} // a write will meet the cause, and name it better
		}
		if all[space.Device] == nil {
			all[space.Device] = &volume{path: filepath.Dir(path), free: space.Free, reusable: map[int]int64{}}
		}
		v := all[space.Device]
		v.files = append(v.files, path)
		return v
	}
	if home := set.Config().Places.Home(); !locator.IsURL(home) {
		written := int64(math.MaxInt64)
		for _, name := range journal.Names {
			size, _ := disk.SizeOf(filepath.Join(home, name)) // what cannot be read counts as no room
			written = min(written, size)
			v := at(filepath.Join(home, name))
			v.journal, v.written = true, written
		}
	}
	ample := func(free int64) bool { return free-maxFloor > windowPart*(wanted+maxCredit) }
	view := set.View()
	volumeOf, most := map[int]*volume{}, map[*volume]int64{} // most bounds what a volume's copies can come to
	for serial, b := range view.Buckets {
		if engine := backend.TraitsOf(view.Manifest.Bucket(serial).Engine); !locator.IsURL(b.Location) && engine.Medium != backend.InMemory {
			volumeOf[serial] = at(b.Location)
			if info, err := os.Stat(b.Location); err == nil {
				most[volumeOf[serial]] += min(info.Size(), engine.MaxCopied)
			}
		}
	}
	for serial, v := range volumeOf {
		if ample(v.free - backend.MaxReserve - most[v]) { // asking takes some reads
			continue
		}
		reusable, reserve := view.Buckets[serial].Room(ctx)
		v.reusable[serial], v.reserve = reusable, max(v.reserve, reserve)
		// An engine that copies on write keeps the room that a commit has taken, so each bucket needs its own.
		// A store that is being restored has nothing to delete, and is removed if it does not fit.
		if backend.TraitsOf(view.Manifest.Bucket(serial).Engine).CopiedRecords > 0 && view.Manifest.State != manifest.Filling {
			v.copies += max(reserve/2-reusable, 0)
		}
	}
	for device, v := range all {
		if v.reserve += v.copies; ample(v.free - v.reserve) {
			delete(all, device)
			continue
		}
		room := v.free - v.reserve
		for _, path := range v.files {
			size, _ := disk.SizeOf(path) // likewise
			room += size
		}
		// An engine that needs a reserve also takes room in the background, as it flushes and compacts.
		v.floor = min(max(room/8, v.reserve/4, minFloor), maxFloor)
	}
	return all
}

func (v *volume) spare() int64 { return v.free - v.reserve - v.floor }

// takes returns the most bytes that can be written to the buckets that routed names, and checkpointed.
func (v *volume) takes(routed func(serial int) bool) int64 {
	inside := int64(math.MaxInt64)
	for serial, reusable := range v.reusable {
		if routed(serial) { // a bucket keeps a share of the floor, for the pages that its commits copy
			inside = min(inside, (reusable-v.floor/int64(2*len(v.reusable)))/(cost-1))
		}
	}
	// Room inside the files costs the disk nothing, but the journal may have to grow.
	switch {
	case len(v.reusable) == 0:
		inside = v.written / 2
	case v.journal:
		inside = min(inside, max(v.written/2, (v.free-v.floor/4)/cost))
	}
	return max(v.spare()/cost, inside, 0)
}

// window returns how many bytes of any writes may await a checkpoint.
func (vs volumes) window() int64 {
	window := int64(math.MaxInt64)
	for _, v := range vs {
		window = min(window, v.takes(func(int) bool { return true }), max(v.spare()/windowPart, v.floor/32, v.written/2))
	}
	return window
}

// deleteWindow is the same for deletes, which may use the floor.
func (vs volumes) deleteWindow() int64 {
	window := int64(math.MaxInt64)
	for _, v := range vs {
		window = min(window, max(v.free/32, v.written/2))
	}
	return window
}

// check returns an error unless every volume takes size bytes for the buckets that routed names.
func (vs volumes) check(size int64, routed func(serial int) bool) error {
	for _, v := range vs {
		if v.takes(routed) >= size {
			continue
		}
		holds, way := "buckets", "relocate buckets"
		if len(v.reusable) == 0 {
			holds, way = "the journal", "move the store"
		} else if v.journal {
			holds = "the journal and buckets"
		}
		return fmt.Errorf("%w: the disk of %s, which holds %s, has %d KiB free; this write needs %d KiB, and %d KiB are kept for deletes and moves; free some, delete keys, or %s",
			backend.ErrNoSpace, v.path, holds, v.free>>10, cost*size>>10+1, (v.reserve+v.floor)>>10, way)
	}
	return nil
}

// Need returns an error unless one of the store's places can take n bytes and stay above its floor.
func Need(ctx context.Context, set *buckets.Set, place string, n int64) error {
	if locator.IsURL(place) {
		return nil
	}
	space, err := disk.SpaceAt(place)
	if v := measure(ctx, set, n)[space.Device]; err == nil && v != nil && v.spare() < n {
		return fmt.Errorf("%w: the move needs about %d MiB at %s, which has %d MiB free and keeps %d MiB for writes; free some, or relocate buckets",
			backend.ErrNoSpace, n>>20+1, place, v.free>>20, (v.reserve+v.floor)>>20)
	}
	return err
}

// Kept returns a function that gives the room which deletes need on the disk of a place, for the
// copies of large values. It counts on no more than n bytes being written there meanwhile.
func Kept(ctx context.Context, set *buckets.Set, n int64) func(place string) int64 {
	all := measure(ctx, set, n)
	return func(place string) int64 {
		if len(all) == 0 || locator.IsURL(place) {
			return 0
		}
		if space, err := disk.SpaceAt(place); err == nil && all[space.Device] != nil {
			return all[space.Device].copies
		}
		return 0
	}
}
