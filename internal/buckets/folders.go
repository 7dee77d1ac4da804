package buckets

// The folder of a bucket is only where it was last seen. Its disk may be mounted
// elsewhere by now, or not at all, and the bucket may be a link to another disk.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// folderOf returns the folder of a stored place, unless it is on a server.
func (config Config) folderOf(place string) (dir string, ok bool) {
	dir = config.Places.Resolve(place)
	return dir, !locator.IsURL(dir)
}

// FindMoved returns m with the folders in which its buckets are now, or m itself if none
// has moved. It looks for a missing bucket in config.Search and in the store's other
// folders, and takes only the very bucket that m describes. If m is a copy, it looks there
// for copies of the buckets that it would share with its original, too.
func (config Config) FindMoved(ctx context.Context, m *manifest.Manifest) *manifest.Manifest {
	w, moved := newWriter(config, m.Clone()), map[string]string{}
	copied := home.Twin(config.Places.Home(), m.Home, m.Shape.ID) != ""
	for i, entry := range m.Buckets {
		location, err := Locate(config.Places, m.Shape.ID, entry)
		if err != nil || entry.Commit == 0 || locator.IsURL(location) || !missing(location) && (!copied || !filepath.IsAbs(entry.Place)) {
			continue
		}
		for _, place := range config.candidates(m, entry.Place) {
			if place != entry.Place && w.holds(ctx, place, entry) {
				w.manifest.Buckets[i].Place, moved[entry.Place] = place, place
				break
			}
		}
	}
	if len(moved) == 0 {
		return m
	}
	// What was meant for a folder follows its buckets, unless some have stayed.
	for i, entry := range m.Buckets {
		if location, _ := Locate(config.Places, m.Shape.ID, entry); w.manifest.Buckets[i].Place == entry.Place && !missing(location) {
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
	next := w.manifest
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
func (config Config) candidates(m *manifest.Manifest, place string) []string {
	folders := slices.Clone(config.Search)
	if rel, err := filepath.Rel(m.Home, place); err == nil && m.Home != "" { // along with the home
		folders = append(folders, filepath.Join(config.Places.Home(), rel))
	}
	places, _ := config.Places.Stored(slices.DeleteFunc(folders, locator.IsURL)) // Open has checked them
	for _, entry := range m.Buckets {
		if !slices.Contains(places, entry.Place) {
			places = append(places, entry.Place)
		}
	}
	return append(places, "")
}

// holds reports whether a bucket is at a place, up to date, and in use by no copy of the store.
func (w *Writer) holds(ctx context.Context, place string, entry manifest.Bucket) bool {
	entry.Place = place
	dir, ok := w.folderOf(place)
	location, err := Locate(w.Places, w.manifest.Shape.ID, entry)
	if !ok || err != nil || missing(location) {
		return false
	}
	homes := append(markedHomes(dir, w.manifest.Shape.ID), dir, w.manifest.Home)
	if slices.ContainsFunc(homes, func(at string) bool { return w.twinMayUse(at, entry.Serial, location) }) {
		return false
	}
	b, err := w.openBucket(ctx, entry, true)
	if err != nil {
		return true // it may need recovery or salvage, and whoever opens it checks it
	}
	return errors.Join(Check(w.manifest, b, entry), b.Close()) == nil
}

// twinMayUse reports whether another copy of the store stands at a home, and either has
// the bucket at location or has lost sight of its own, which may have moved there.
func (w *Writer) twinMayUse(at string, serial int, location string) bool {
	at, twin := home.ReadTwin(w.Places.Home(), at, w.manifest.Shape.ID)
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

// CheckCopy refuses to write to a copy of a store, unless it has copies of all of the buckets too.
func (config Config) CheckCopy(ctx context.Context, m *manifest.Manifest) error {
	original := config.Original(m)
	if original == "" || config.ReadOnly {
		return nil
	}
	for i, found := range config.FindMoved(ctx, m).Buckets {
		if entry := m.Buckets[i]; found.Place == entry.Place && config.shares(m, entry) {
			return fmt.Errorf("this is a copy of the store in %s, and shares buckets with it: copy by backup and restore, "+
				"give the folders with copies of the buckets as locations or, if this is to replace that folder, move that away", original)
		}
	}
	return nil
}

// RealPlace returns the stored place of the folder that holds a bucket's data. That is
// the bucket's own place, unless a link has been left there.
func RealPlace(places *locator.Resolver, store manifest.ID, entry manifest.Bucket) string {
	location, _ := Locate(places, store, entry) // none is no link
	if info, err := os.Lstat(location); err == nil && info.Mode()&fs.ModeSymlink != 0 {
		if stored, err := places.Stored([]string{filepath.Dir(disk.RealPath(location))}); err == nil {
			return stored[0]
		}
	}
	return entry.Place
}

// Original returns the home of the store of which m is a copy, if the two share a
// bucket: one outside their folders, or one that links lead to. Otherwise it returns "".
func (config Config) Original(m *manifest.Manifest) string {
	original := home.Twin(config.Places.Home(), m.Home, m.Shape.ID)
	if original == "" || !slices.ContainsFunc(m.Buckets, func(entry manifest.Bucket) bool { return config.shares(m, entry) }) {
		return ""
	}
	return original
}

// shares reports whether a bucket would be the same one if the store were at m.Home.
func (config Config) shares(m *manifest.Manifest, entry manifest.Bucket) bool {
	location, err := Locate(config.Places, m.Shape.ID, entry)
	if err != nil || locator.IsURL(entry.Place) || filepath.IsAbs(entry.Place) {
		return true
	}
	here, _ := os.Stat(location) // nil is the same file as none
	there, _ := os.Stat(filepath.Join(m.Home, filepath.FromSlash(entry.Place), filepath.Base(location)))
	return os.SameFile(here, there) || !disk.Within(disk.RealPath(config.Places.Home()), disk.RealPath(location))
}

// noteFolders records in next which of its folders exist, and which disks they are on.
func (w *Writer) noteFolders(next *manifest.Manifest) {
	places := slices.Concat(next.Layout.Places, next.Target().Places)
	for _, entry := range next.Buckets {
		places = append(places, entry.Place)
	}
	var folders []string
	mounts, own := slices.Clone(next.Mounts), ""
	if dir, ok := w.folderOf(""); ok {
		own = disk.MountPoint(dir)
	}
	for _, place := range slices.Compact(slices.Sorted(slices.Values(places))) {
		dir, ok := w.folderOf(place)
		if !ok || place == "" {
			continue
		}
		if !missing(dir) || slices.Contains(next.Folders, place) {
			folders = append(folders, place)
		}
		if mount := disk.MountPoint(dir); mount != "" && mount != own && !slices.Contains(mounts, mount) {
			mounts = append(mounts, mount)
		}
	}
	next.Folders, next.Mounts = folders, mounts
}

// prepareFolder makes the folder for a new bucket, unless that would put it on the
// disk below the one that is meant.
func (w *Writer) prepareFolder(ctx context.Context, place string) error {
	dir, ok := w.folderOf(place)
	if !ok || place == "" {
		return nil
	}
	for serial, b := range w.buckets {
		if w.manifest.Bucket(serial).Place == place && !missing(dir) && b.Missing() == nil && b.Lost() == nil && !w.beingReplaced(serial) {
			return b.CheckFiles(ctx) // the folder is the right one if it has that bucket
		}
	}
	path := disk.RealPath(dir)
	for _, mount := range w.manifest.Mounts {
		// A folder that someone has made below the mount point is meant to be used.
		if disk.Within(mount, path) && !disk.Within(mount, disk.MountPoint(dir)) && (path == mount || missing(dir)) {
			return fmt.Errorf("a disk was mounted at %s, and is not now: mount it, or give another location; to use the disk below, make a folder in it and give that", mount)
		}
	}
	if slices.Contains(w.manifest.Folders, place) && missing(dir) {
		return fmt.Errorf("the store's folder %s is gone: mount its disk, make the folder again, or give another location", dir)
	}
	if w.manifest.State == manifest.Ready {
		if err := w.Owner.NeedAccess(dir); err != nil {
			return err
		}
	}
	return w.ownerAt(dir).MkdirAll(dir)
}

// ownerAt returns who gets the files that root makes at a path: the store's owner or,
// if the home is on a server, the path's.
func (config Config) ownerAt(path string) disk.Owner {
	if locator.IsURL(config.Places.Home()) {
		return disk.OwnerOf(path)
	}
	return config.Owner
}
