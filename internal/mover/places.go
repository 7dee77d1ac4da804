package mover

// A store remembers where new buckets go by default. This file keeps those defaults,
// and the buckets that are yet to be created, off the places and engines that the
// store has left. A disk that it has left may be unmounted, and a bucket made under
// the bare mount point would fill, or vanish with, the disk below.

import (
	"cmp"
	"slices"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// inUse reports whether a layout gives labels to a slot: all do, but a window.
func inUse(shape *manifest.Shape, l *layout.Layout, slot int) bool {
	return l.Rule != layout.Window || (slot-shape.First+shape.Buckets)%shape.Buckets < shape.Window
}

// holders returns the buckets that a layout gives labels to.
func holders(m *manifest.Manifest, l *layout.Layout) []manifest.Bucket {
	var entries []manifest.Bucket
	for slot, serial := range l.Buckets {
		if inUse(&m.Shape, l, slot) {
			entries = append(entries, *m.Bucket(serial))
		}
	}
	return entries
}

func placesOf(entries []manifest.Bucket) []string {
	var places []string
	for _, entry := range entries {
		if !slices.Contains(places, entry.Place) {
			places = append(places, entry.Place)
		}
	}
	return places
}

func without(places, others []string) []string {
	return slices.DeleteFunc(slices.Clone(places), func(place string) bool { return slices.Contains(others, place) })
}

// leftEarlier returns the default places that an earlier release kept although the
// store had left them. They were dealt to the slots in turn, so each slot that the
// store has always had once put a bucket on its place.
func leftEarlier(m *manifest.Manifest) []string {
	slots := len(m.Layout.Buckets)
	for _, count := range m.Counts {
		slots = min(slots, count)
	}
	var dealt []string
	for slot := range slots {
		if inUse(&m.Shape, &m.Layout.Layout, slot) {
			dealt = append(dealt, buckets.RoundRobin(m.Layout.Places, slot))
		}
	}
	return without(dealt, placesOf(holders(m, &m.Layout.Layout)))
}

// avoid takes some places out of the target's defaults. The places that hold buckets
// and are no defaults yet take over, since that is where the store has gone.
func (d *designer) avoid(left []string) {
	defaults := d.defaults()
	if kept := without(defaults, left); len(kept) < len(defaults) {
		d.to.Places = append(kept, without(placesOf(holders(d.m, &d.to.Layout)), kept)...)
	}
	d.left = append(d.left, left...)
}

// leaveBehind updates the target for the places and the engine that this move leaves.
func (d *designer) leaveBehind() error {
	before, after := holders(d.m, &d.m.Layout.Layout), holders(d.m, &d.to.Layout)
	d.left = without(d.left, placesOf(after)) // the caller has asked to go back there
	d.avoid(without(placesOf(before), placesOf(after)))
	left := without(slices.Concat(leftBehind(d.places, d.m), d.left), placesOf(after))
	d.to.Left = append([]string{}, slices.Compact(slices.Sorted(slices.Values(left)))...)

	isDefault := func(entry manifest.Bucket) bool { return entry.Engine == d.to.Engine }
	if slices.ContainsFunc(before, isDefault) && !slices.ContainsFunc(after, isDefault) {
		var successor string
		for _, entry := range after {
			successor = cmp.Or(successor, buckets.FolderEngine(entry.Engine, ""))
		}
		d.to.Engine = cmp.Or(successor, d.to.Engine)
	}

	// A bucket outside the window holds nothing, so it follows at no cost.
	for slot, serial := range d.to.Buckets {
		if old := *d.m.Bucket(serial); slices.Contains(d.left, old.Place) && !slices.Contains(d.Locations, old.Place) {
			entry, err := buckets.Place(d.places, buckets.RoundRobin(d.to.Places, slot), "", buckets.FolderEngine(old.Engine, d.to.Engine))
			if err != nil {
				return err
			}
			d.to.Buckets[slot] = buckets.AddBucket(d.m, old.ID, entry)
		}
	}
	return nil
}
