package placement

import (
	"context"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// The folder of a bucket is only where it was last seen. Its disk may be mounted
// elsewhere by now, or not at all, and the bucket may be a link to another disk.

// A Recognizer reports whether what lies at an entry's place may be the very bucket that the entry describes.
type Recognizer func(entry manifest.Bucket) bool

// FindMoved returns m with the folders in which its buckets are now, or m itself if none
// has moved. It looks for an absent bucket in Search and in the store's other
// folders, and takes only the very bucket that m describes. If m is a copy, it looks there
// for copies of the buckets that it would share with its original, too.
func (s Site) FindMoved(m *manifest.Manifest, recognize Recognizer) *manifest.Manifest {
	next, moved := m.Clone(), map[string]string{}
	copied := home.Twin(s.Places.Home(), m.Home, m.Shape.ID) != ""
	for i, entry := range m.Buckets {
		location, err := Locate(s.Places, m.Shape.ID, entry)
		if err != nil || entry.Commit == 0 || locator.IsURL(location) {
			continue
		}
		if shared := copied && filepath.IsAbs(entry.Place); !shared && !Absent(location) {
			continue
		}
		for _, place := range s.candidates(m, entry.Place) {
			there := entry
			there.Place = place
			if place != entry.Place && s.isUnclaimed(m, there) && recognize(there) {
				next.Buckets[i].Place, moved[entry.Place] = place, place
				break
			}
		}
	}
	if len(moved) == 0 {
		return m
	}
	// What was meant for a folder follows its buckets, unless some have stayed.
	for i, entry := range m.Buckets {
		if location, _ := Locate(s.Places, m.Shape.ID, entry); next.Buckets[i].Place == entry.Place && !Absent(location) {
			delete(moved, entry.Place)
		}
	}
	follow := func(places []string) []string {
		places = slices.Clone(places)
		for i, place := range places {
			if now, ok := moved[place]; ok {
				places[i] = now
			}
		}
		return places
	}
	for i := range next.Buckets {
		if entry := &next.Buckets[i]; entry.Commit == 0 {
			entry.Place = follow([]string{entry.Place})[0]
		}
	}
	next.Layout.Places = follow(next.Layout.Places)
	if move := next.Move; move != nil {
		move.To.Places, move.Options.Locations = follow(move.To.Places), follow(move.Options.Locations)
	}
	return next
}

// candidates returns the stored places to which the buckets of a place may have moved.
func (s Site) candidates(m *manifest.Manifest, place string) []string {
	folders := slices.Clone(s.Search)
	if rel, err := filepath.Rel(m.Home, place); err == nil && m.Home != "" { // along with the home
		folders = append(folders, filepath.Join(s.Places.Home(), rel))
	}
	places, _ := s.Places.Stored(slices.DeleteFunc(folders, locator.IsURL)) // Open has checked them
	for _, entry := range m.Buckets {
		if !slices.Contains(places, entry.Place) {
			places = append(places, entry.Place)
		}
	}
	return append(places, "")
}

// isUnclaimed reports whether a folder has something by the name of a bucket, which no copy of the store uses.
func (s Site) isUnclaimed(m *manifest.Manifest, entry manifest.Bucket) bool {
	dir, ok := s.Folder(entry.Place)
	location, err := Locate(s.Places, m.Shape.ID, entry)
	if !ok || err != nil || Absent(location) {
		return false
	}
	homes := append(markedHomes(dir, m.Shape.ID), dir, m.Home)
	return !slices.ContainsFunc(homes, func(at string) bool { return s.twinMayUse(at, m.Shape.ID, entry.Serial, location) })
}

// FollowServers lets the URLs that were given at the opening replace those of m's servers that have moved.
func (s Site) FollowServers(ctx context.Context, m *manifest.Manifest) error {
	names := map[string]string{}
	for _, serial := range m.InUse() {
		if entry := m.Bucket(serial); entry.Commit != 0 {
			names[entry.Place] = bucketName(m.Shape.ID, entry.Serial)
		}
	}
	return s.Places.Follow(ctx, s.Logger, names)
}
