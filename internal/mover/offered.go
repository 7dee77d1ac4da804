package mover

// The locations that a store is opened with are on offer for its new buckets. One that the
// store does not know has been added, and joins the defaults with the first bucket that it
// gets. One that a move has left is not taken up again: the options that created a store go
// on opening it, and so may name a disk that has been retired since.

import (
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// among reports whether a place is one of some others.
func among(places *locator.Resolver, others []string, place string) bool {
	return slices.Contains(others, place) || slices.ContainsFunc(others, func(other string) bool { return places.Same(other, place) })
}

// leftBehind returns the places that m has left.
func leftBehind(places *locator.Resolver, m *manifest.Manifest) []string {
	held := placesOf(holders(m, &m.Layout.Layout))
	left := slices.Concat(m.Layout.Left, leftEarlier(m))
	if m.Layout.Left == nil && m.Moves > 0 {
		// An earlier release kept no record. It may have left any server, and any disk that it has used.
		for _, place := range without(places.Offered(), m.Layout.Places) {
			if locator.IsURL(place) || onVacatedDisk(places, m, held, place) {
				left = append(left, place)
			}
		}
	}
	return slices.DeleteFunc(left, func(place string) bool { return among(places, held, place) })
}

// onVacatedDisk reports whether a folder lies on a disk that the store has used, and that has none of the held places.
func onVacatedDisk(places *locator.Resolver, m *manifest.Manifest, held []string, folder string) bool {
	return slices.ContainsFunc(m.Mounts, func(mount string) bool {
		onIt := func(place string) bool { return disk.Within(mount, disk.RealPath(places.Resolve(place))) }
		return onIt(folder) && !slices.ContainsFunc(held, onIt)
	})
}

// Declined returns the locations on offer that take no new buckets, because the store has left them.
func Declined(places *locator.Resolver, m *manifest.Manifest) (locations []string) {
	left := leftBehind(places, m)
	for _, place := range places.Offered() {
		if among(places, left, place) {
			locations = append(locations, places.Resolve(place))
		}
	}
	return locations
}

func (d *designer) defaults() []string {
	if len(d.to.Places) == 0 {
		return []string{""}
	}
	return d.to.Places
}

// added returns the places on offer that should join the defaults. A move that names its own has none.
func (d *designer) added() (added []string) {
	if d.Locations != nil {
		return nil
	}
	known := slices.Concat(d.defaults(), leftBehind(d.places, d.m))
	for _, place := range d.places.Offered() {
		if !among(d.places, known, place) {
			added, known = append(added, place), append(known, place)
		}
	}
	return added
}

// emptiest returns the place for an empty bucket in a slot. That is the usual one, unless a
// place that has been added has fewer buckets. The slots before this one are settled.
func (d *designer) emptiest(slot int, usual string, added []string) string {
	if len(added) == 0 {
		return usual
	}
	counts := map[string]int{}
	for other, serial := range d.to.Buckets {
		if other < slot || (other > slot && !d.outsideWindow(serial)) {
			counts[d.m.Bucket(serial).Place]++
		}
	}
	best := usual
	for _, place := range added {
		if counts[place] < counts[best] {
			best = place
		}
	}
	return best
}

// adopt makes defaults of the added places that the target has buckets at.
func (d *designer) adopt(added []string) {
	for _, place := range added {
		if slices.ContainsFunc(d.to.Buckets, func(serial int) bool { return d.m.Bucket(serial).Place == place }) {
			d.to.Places = append(slices.Clone(d.defaults()), place)
		}
	}
}
