package integrity

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// A sighting is a bucket as far as its name describes it.
type sighting struct {
	store manifest.ID // only its first 4 bytes
	entry manifest.Bucket
}

func (s sighting) of(store manifest.ID) bool { return [4]byte(s.store[:]) == [4]byte(store[:]) }

// subfolderDepth is how far below the home buckets are looked for.
const subfolderDepth = 3

// discover lists the buckets in the home, below it, and at some stored places. It also
// returns why any place could not be searched.
func discover(ctx context.Context, resolver *locator.Resolver, places []string) (found []sighting, failed error) {
	places = slices.Concat([]string{""}, places, subfolders(resolver.Home(), "", subfolderDepth))
	var searched []string
	for _, place := range places {
		at := resolver.Resolve(place)
		if slices.ContainsFunc(searched, func(other string) bool { return samePlace(at, other) }) {
			continue
		}
		searched = append(searched, at)
		names, err := list(ctx, resolver, at)
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // it may be meant only for the new store
			failed = errors.Join(failed, fmt.Errorf("%s: %w", at, err))
		}
		for _, name := range names {
			if match := home.BucketFile.FindStringSubmatch(name); match != nil {
				s := sighting{entry: manifest.Bucket{Engine: match[3], Place: place}}
				if s.entry.Serial, err = strconv.Atoi(match[2]); err == nil && s.store.UnmarshalText([]byte(match[1]+strings.Repeat("0", 24))) == nil {
					s.entry.ID = s.entry.Serial
					found = append(found, s)
				}
			}
		}
	}
	// A name that no engine claims may be that of a spare copy, so it comes last.
	unknown := func(s sighting) int {
		if _, err := backend.Lookup(s.entry.Engine); err != nil {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(found, func(a, b sighting) int { return cmp.Compare(unknown(a), unknown(b)) })
	return found, failed
}

func samePlace(a, b string) bool {
	this, _ := os.Stat(a) // nil is the same file as none
	that, _ := os.Stat(b)
	return a == b || os.SameFile(this, that)
}

// list returns the names at a place, each with its engine as the extension.
func list(ctx context.Context, resolver *locator.Resolver, at string) (names []string, err error) {
	if !locator.IsURL(at) {
		files, err := os.ReadDir(at)
		for _, file := range files {
			names = append(names, file.Name())
		}
		return names, err
	}
	driver, err := locator.Server(at)
	if err != nil {
		return nil, err
	}
	server, ok := driver.(backend.Lister)
	if !ok {
		return nil, errors.New("its engine cannot list what it holds")
	}
	names, err = server.List(ctx, resolver.Unlock(at))
	for i := range names {
		names[i] += "." + locator.Engine(at)
	}
	return names, err
}

// subfolders returns the stored places below one in the home. It leaves out any
// other store's folder, which may hold an older copy of this one.
func subfolders(root, place string, depth int) (places []string) {
	if locator.IsURL(root) || depth == 0 {
		return nil
	}
	files, _ := os.ReadDir(filepath.Join(root, place)) // discover meets the error again
	for _, file := range files {
		below := filepath.Join(place, file.Name())
		if !file.IsDir() || strings.HasPrefix(file.Name(), "bucket-") || file.Name() == "lost+found" {
			continue
		}
		if _, err := os.Stat(filepath.Join(root, below, "MANIFEST")); err != nil {
			places = slices.Concat(places, []string{filepath.ToSlash(below)}, subfolders(root, below, depth-1))
		}
	}
	return places
}

// placesOf returns every stored place that a manifest names.
func placesOf(m *manifest.Manifest) []string {
	places := slices.Concat(m.Layout.Places, m.Target().Places)
	for _, entry := range m.Buckets {
		places = append(places, entry.Place)
	}
	return places
}

// storeOf picks the store whose manifest is lost: the one with buckets in the home, or else
// the one whose bucket a marker gives to that home, or else the only one.
func storeOf(ctx context.Context, config buckets.Config, found []sighting) (manifest.ID, error) {
	if atHome := slices.DeleteFunc(slices.Clone(found), func(s sighting) bool { return s.entry.Place != "" }); len(atHome) > 0 {
		found = atHome
	}
	marked, _ := config.Site().FindHomeless(ctx, nil) // with no place required, it cannot fail
	for _, s := range found {
		if location, err := placement.Locate(config.Places, s.store, s.entry); err == nil && location == marked {
			return s.store, nil
		}
	}
	switch {
	case len(found) == 0:
		return manifest.ID{}, fmt.Errorf("%w: the manifest is lost and no bucket was found; give the folders or servers that hold them as locations", backend.ErrCorrupt)
	case slices.ContainsFunc(found, func(s sighting) bool { return !s.of(found[0].store) }):
		return manifest.ID{}, errors.New("the manifest is lost, and there are buckets of several stores: put the one store's in a folder of their own")
	}
	return found[0].store, nil
}

// scraps are what can be made out in a damaged manifest. Any of it may be wrong.
type scraps struct {
	store     manifest.ID
	separator []byte
	folders   []string
}

var scrap = regexp.MustCompile(`"(id|separator|place)":("(?:[^"\\]|\\.)*")`)

// scrapsOf takes no URL, since a damaged one could name anyone's server.
func scrapsOf(data []byte) (s scraps) {
	for _, match := range scrap.FindAllSubmatch(data, -1) {
		var place string
		into := map[string]any{"id": &s.store, "separator": &s.separator, "place": &place}[string(match[1])]
		if json.Unmarshal(match[2], into) == nil && place != "" && !locator.IsURL(place) {
			s.folders = append(s.folders, place)
		}
	}
	return s
}
