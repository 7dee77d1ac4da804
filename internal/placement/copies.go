package placement

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// CheckCopy refuses a copy of a store, unless it has copies of all of the buckets too.
func (s Site) CheckCopy(m *manifest.Manifest, recognize Recognizer) error {
	original := s.Original(m)
	if original == "" {
		return nil
	}
	for i, found := range s.FindMoved(m, recognize).Buckets {
		if entry := m.Buckets[i]; found.Place == entry.Place && s.shares(m, entry) {
			return fmt.Errorf("this is a copy of the store in %s, and shares buckets with it: copy by backup and restore, "+
				"give the folders with copies of the buckets as locations or, if this is to replace that folder, move that away", original)
		}
	}
	return nil
}

// Original returns the home of the store of which m is a copy, if the two share a
// bucket: one outside their folders, or one that links lead to. Otherwise it returns "".
func (s Site) Original(m *manifest.Manifest) string {
	original := home.Twin(s.Places.Home(), m.Home, m.Shape.ID)
	if original == "" || !slices.ContainsFunc(m.Buckets, func(entry manifest.Bucket) bool { return s.shares(m, entry) }) {
		return ""
	}
	return original
}

// shares reports whether a bucket would be the same one if the store were at m.Home.
func (s Site) shares(m *manifest.Manifest, entry manifest.Bucket) bool {
	location, err := Locate(s.Places, m.Shape.ID, entry)
	if err != nil || locator.IsURL(entry.Place) || filepath.IsAbs(entry.Place) {
		return true
	}
	here, _ := os.Stat(location) // nil is the same file as none
	there, _ := os.Stat(filepath.Join(m.Home, filepath.FromSlash(entry.Place), filepath.Base(location)))
	return os.SameFile(here, there) || !disk.Within(disk.RealPath(s.Places.Home()), disk.RealPath(location))
}

// twinMayUse reports whether another copy of the store stands at a home, and either has
// the bucket at location or has lost sight of its own, which may have moved there.
func (s Site) twinMayUse(at string, store manifest.ID, serial int, location string) bool {
	at, twin := home.ReadTwin(s.Places.Home(), at, store)
	if twin == nil {
		return at != ""
	}
	entry := twin.Bucket(serial)
	if entry == nil {
		return false
	}
	dir := entry.Place
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(at, filepath.FromSlash(dir))
	}
	here, _ := os.Stat(location) // nil is the same file as none
	there, err := os.Stat(filepath.Join(dir, filepath.Base(location)))
	return err != nil || os.SameFile(here, there)
}
