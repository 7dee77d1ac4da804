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
	self, _ := os.Stat(here) // nil is the same file as none
	for range maxForwards {
		if locator.IsURL(at) { // only a store that was moved to a server gets here
			if locator.IsURL(here) {
				return ""
			}
			return at
		}
		if there, err := os.Stat(at); err != nil || os.SameFile(self, there) {
			return ""
		}
		data, _ := readFile(disk.Dir(at), manifestName) // none fails to decode
		m, err := manifest.Decode(data)
		switch {
		case err != nil || m.Shape.ID != id:
			return ""
		case m.State == manifest.Moved:
			at = m.MovedTo
		case m.State == manifest.Creating:
			return ""
		default:
			return at
		}
	}
	return ""
}
