package home

import (
	"os"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// maxForwards bounds how many notes of a rehoming are followed.
const maxForwards = 16

// Twin returns where a store with this ID stands that was last seen in the folder
// at, unless that is the store at here. It returns "" if there is no such other store.
func Twin(here, at string, id manifest.ID) string {
	at, _ = ReadTwin(here, at, id)
	return at
}

// Peek returns the manifest in a folder without taking its lock, or nil if none can be read.
func Peek(dir string) *manifest.Manifest {
	data, _ := readFile(disk.Dir(dir), manifestName) // none fails to decode
	m, _ := manifest.Decode(data)
	return m
}

// ReadTwin is Twin, and also returns that store's manifest, unless its home is on a server.
func ReadTwin(here, at string, id manifest.ID) (string, *manifest.Manifest) {
	self, _ := os.Stat(here) // nil is the same file as none
	for range maxForwards {
		if locator.IsURL(at) { // only a store that was moved to a server gets here
			if locator.IsURL(here) {
				return "", nil
			}
			return at, nil
		}
		if there, err := os.Stat(at); err != nil || os.SameFile(self, there) {
			return "", nil
		}
		switch m := Peek(at); {
		case m == nil || m.Shape.ID != id:
			return "", nil
		case m.State == manifest.Moved:
			at = m.MovedTo
		case m.State == manifest.Creating:
			return "", nil
		default:
			return at, m
		}
	}
	return "", nil
}
