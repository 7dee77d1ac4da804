package admin

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// allowed is where requests may send buckets.
type allowed struct {
	folders []string
	servers map[string]string // the service's URLs, by their form without a password
}

func allow(locations []string) (allowed, error) {
	a := allowed{servers: map[string]string{}}
	for _, location := range locations {
		var err error
		switch {
		case location == "":
			err = errors.New("an empty location: give a folder or a server URL")
		case locator.IsURL(location):
			_, err = locator.Parse(location)
			a.servers[locator.Redact(location)] = location
		default:
			location, err = filepath.Abs(location)
			a.folders = append(a.folders, location)
		}
		if err != nil {
			return a, err
		}
	}
	return a, nil
}

// check returns the locations to use for those that a request gives.
func (a allowed) check(locations []string) ([]string, error) {
	var checked []string
	for _, given := range locations {
		location, ok := a.servers[locator.Redact(given)]
		if !locator.IsURL(given) {
			location = filepath.Clean(given)
			ok = filepath.IsAbs(location) && a.holds(location)
		}
		if !ok {
			return nil, fmt.Errorf("%w: %q; give a server that the service lists in admin.Options.Locations, or the absolute path of a folder within one there",
				adminwire.ErrForbidden, locator.Redact(given))
		}
		checked = append(checked, location)
	}
	return checked, nil
}

func (a allowed) holds(path string) bool {
	path, err := followLinks(path)
	if err != nil {
		return false
	}
	for _, folder := range a.folders {
		if folder, err := followLinks(folder); err == nil {
			if rel, err := filepath.Rel(folder, path); err == nil && filepath.IsLocal(rel) {
				return true
			}
		}
	}
	return false
}

// followLinks resolves a clean absolute path whose last parts need not exist.
func followLinks(path string) (string, error) {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) || filepath.Dir(path) == path {
		return filepath.EvalSymlinks(path)
	}
	parent, err := followLinks(filepath.Dir(path))
	return filepath.Join(parent, filepath.Base(path)), err
}
