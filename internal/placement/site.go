// Package placement knows which folders, disks and servers are a store's, and whether they are there.
//
// A place is a folder or a server that holds buckets. A manifest has each bucket's place in its
// stored form: "" for the home, a relative path inside the home, and otherwise an absolute path
// or a URL. A location is the full path or URL of one bucket at its place.
//
// A place is only where a bucket was last seen, so this package guards against four accidents:
//
//   - A disk is not mounted, and a new bucket would land on the disk below (folders.go).
//   - The home is not mounted, and a new store would start empty in its stead (markers.go).
//   - A disk or a server is at another address by now (moved.go).
//   - The home is a copy, and its places are still those of the original (copies.go).
//
// It opens no bucket. Where it must know what one holds, it asks its caller.
package placement

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// A Site is a store's home and its surroundings, as one opener sees them.
type Site struct {
	Places *locator.Resolver
	Logger *slog.Logger
	Search []string   // the folders and servers that the opener gave
	Owner  disk.Owner // who gets the files that root makes
}

// Absent reports whether it is certain that nothing is at a path.
func Absent(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// Folder returns the folder of a stored place, unless it is on a server.
func (s Site) Folder(place string) (dir string, ok bool) {
	dir = s.Places.Resolve(place)
	return dir, !locator.IsURL(dir)
}

// HomeFolder returns the store's folder, or "" if its home is on a server.
func (s Site) HomeFolder() string {
	if dir, ok := s.Folder(""); ok {
		return dir
	}
	return ""
}

// OwnerAt returns who gets the files that root makes at a path: the store's owner or,
// if the home is on a server, the path's.
func (s Site) OwnerAt(path string) disk.Owner {
	if locator.IsURL(s.Places.Home()) {
		return disk.OwnerOf(path)
	}
	return s.Owner
}

// Locate returns where a store's bucket is, without a password.
func Locate(places *locator.Resolver, store manifest.ID, entry manifest.Bucket) (string, error) {
	return places.Locate(entry.Place, bucketName(store, entry.Serial), entry.Engine)
}

func bucketName(store manifest.ID, serial int) string {
	return fmt.Sprintf("%s%04d", bucketPrefix(store), serial)
}

func bucketPrefix(store manifest.ID) string { return fmt.Sprintf("bucket-%x-", store[:4]) }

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
