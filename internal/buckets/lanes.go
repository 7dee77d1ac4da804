package buckets

// Work on several buckets runs in lanes, so that every disk and server is busy at once.
//
// At full speed each place is a lane: a folder of the store's locations, or a server. A lane has
// the workers that a store on one disk has, since they mostly wait. Whoever starts work in lanes
// divides its share of the memory among them.
//
// Work that spares the service goes by device instead, with fewer workers. So it asks no more
// of a disk for holding many folders, and no more of the journal's disk for there being others.

import (
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

// journalDevice is the Device of the buckets that lie beside the journal.
const journalDevice = ""

// deviceOf returns the Device of a bucket at a location. Only for an engine that is known
// to keep files there does the file system say more than the place does.
func (config Config) deviceOf(entry manifest.Bucket, location string) string {
	if backend.TraitsOf(entry.Engine).Medium != backend.InFiles {
		return entry.Place
	}
	switch disk := headroom.DiskOf(location); {
	case disk.Free < 0:
		return entry.Place
	case disk.Name == headroom.DiskOf(config.Places.Home()).Name:
		return journalDevice
	default:
		return "device " + disk.Name
	}
}

// Lane names the lane of a bucket. One that is not open gets that of the home.
func (v *View) Lane(serial int, hurry bool) string { return laneOf(v.Buckets[serial], hurry) }

func laneOf(b *bucket.Bucket, hurry bool) string {
	switch {
	case b == nil:
		return journalDevice
	case hurry:
		return b.Place
	default:
		return b.Device
	}
}

// Each calls work for some buckets, in all of their lanes at once. All calls run,
// whatever fails, and the error is that of the first bucket that has one.
func (v *View) Each(serials []int, hurry bool, work func(serial int) error) error {
	return parallel.InLanes(parallel.Workers(hurry), serials, func(serial int) string { return v.Lane(serial, hurry) }, work)
}

// ByLane splits some buckets into their lanes, and keeps their order.
func (v *View) ByLane(serials []int, hurry bool) (lanes [][]int) {
	index := map[string]int{}
	for _, serial := range serials {
		name := v.Lane(serial, hurry)
		if _, known := index[name]; !known {
			index[name], lanes = len(lanes), append(lanes, nil)
		}
		lanes[index[name]] = append(lanes[index[name]], serial)
	}
	return lanes
}

// atOnce returns how many calls [View.Each] can have running on so many lanes and buckets, and at least
// as many as on one disk.
func atOnce(lanes, buckets int) int {
	workers := parallel.Workers(true)
	return max(min(lanes*workers, buckets), workers)
}

// inTurn calls work for each of some buckets: on each place one after the other, and on all places
// at once. That suits what takes only a few calls, such as closing them.
func inTurn(open map[int]*bucket.Bucket, work func(serial int, b *bucket.Bucket) error) error {
	return parallel.InLanes(1, slices.Sorted(maps.Keys(open)),
		func(serial int) string { return open[serial].Place },
		func(serial int) error { return work(serial, open[serial]) })
}
