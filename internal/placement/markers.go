package placement

// A home that is not mounted looks like a place for a new store. So a store leaves a
// marker that names its home wherever else it has buckets, and no new store is made at a
// home that a marker names. Stores with other homes can share the place.
//
// In a folder the marker is a file. On a server it is a backend of one record.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/platform/parallel"
)

const markerPrefix = "ringshard-home-"

// A marker says at one place that some of the buckets there belong to one home.
type marker interface {
	// set lists the names of those buckets. With none, it removes the marker.
	set(ctx context.Context, buckets []string) error
	// find returns where one of them is, or "" if there is no marker or they are gone.
	find(ctx context.Context) (string, error)
}

// marker returns the marker for a home at a stored place, or nil if it needs none.
func (s Site) marker(place, homeAt string) marker {
	if !locator.IsURL(homeAt) {
		homeAt = disk.RealPath(homeAt)
	}
	switch {
	case filepath.IsAbs(place):
		name := fmt.Sprintf("%s%016x", markerPrefix, xxhash.Sum64String(homeAt))
		return folderMarker{filepath.Join(place, name), homeAt, s.OwnerAt(place)}
	case locator.IsURL(place) && !locator.IsURL(homeAt):
		host, _ := os.Hostname() // other machines may have stores at the same path
		// The name is no longer than a bucket's, which is what a server must take.
		return serverMarker{s.Places, place, fmt.Sprintf("marker-%013x", xxhash.Sum64String(host+":"+homeAt)>>12)}
	}
	return nil
}

// FindHomeless returns the location of a bucket in Search that belongs to this home,
// or "" if there is none. Only the required places, given as stored, must answer.
func (s Site) FindHomeless(ctx context.Context, required []string) (string, error) {
	places, err := s.Places.Stored(s.Search)
	if err != nil {
		return "", err
	}
	for _, place := range slices.Compact(slices.Sorted(slices.Values(places))) {
		if m := s.marker(place, s.Places.Home()); m != nil {
			if found, err := m.find(ctx); found != "" || err != nil && slices.Contains(required, place) {
				return found, err
			}
		}
	}
	return "", nil
}

// CheckUnclaimed refuses a new store beside the buckets of one that was at its home.
func (s Site) CheckUnclaimed(ctx context.Context, design *manifest.Manifest) error {
	found, err := s.FindHomeless(ctx, design.Layout.Places)
	if found == "" {
		return err
	}
	return fmt.Errorf("there is no manifest here, but %s belongs to a store that was here: check that this location's disk is mounted; "+
		"if the store was moved or renamed, open it once for writing where it is now; "+
		"if it is lost, restore it to another path, or salvage the store with the same locations; "+
		"to start anew, remove that store's buckets or give other locations", found)
}

// MoveMarkers gives the markers of a closed store, which name the home former, its present home.
func (s Site) MoveMarkers(ctx context.Context, m *manifest.Manifest, former string) {
	ready := m.Clone()
	ready.State = manifest.Ready
	s.DropMarkers(ctx, ready, former)
	s.Markers().Update(ctx, ready, nil)
}

// Markers keeps the markers of an open store up to date. It is not safe for concurrent use.
type Markers struct {
	site   Site
	listed map[string][]string // the names that the marker at each place is known to list
}

// Markers returns a keeper that knows of no marker yet.
func (s Site) Markers() *Markers { return &Markers{s, map[string][]string{}} }

// Update makes the markers list m's buckets. The map answers has the serial number of each open
// bucket, and whether that can be reached. The store works without its markers, so a failure is
// only logged, and tried again at the next call.
func (k *Markers) Update(ctx context.Context, m *manifest.Manifest, answers map[int]bool) {
	wanted, silent := map[string][]string{}, map[string]bool{}
	for place := range k.listed {
		wanted[place] = nil
	}
	for _, entry := range m.Buckets {
		reachable, open := answers[entry.Serial]
		if (entry.Commit != 0 || open) && !entry.Waived && m.State == manifest.Ready {
			wanted[entry.Place] = append(wanted[entry.Place], markedName(m.Shape.ID, entry))
		}
		if locator.IsURL(entry.Place) && (entry.Barred || open && !reachable) {
			silent[entry.Place] = true
		}
	}
	type update struct {
		place  string
		marker marker
		err    error
	}
	var due []*update
	for place, names := range wanted {
		marker := k.site.marker(place, k.site.Places.Home())
		if marker == nil || slices.Equal(names, k.listed[place]) {
			continue
		}
		// A dead server takes seconds to refuse each call, and checkpoints would wait for that.
		if silent[place] {
			k.listed[place] = []string{""} // so that it is set or removed later
			continue
		}
		due = append(due, &update{place: place, marker: marker})
	}
	_ = parallel.EachBy(len(due), due, func(u *update) error { // each keeps its error
		u.err = u.marker.set(ctx, wanted[u.place])
		return nil
	})
	for _, u := range due {
		place, names, err := u.place, wanted[u.place], u.err
		if err == nil {
			k.listed[place] = names
			continue
		}
		if names == nil {
			k.ForgetIfDead(place, err)
		}
		k.site.Logger.Warn("ringshard: could not note the store's home beside its buckets",
			"location", k.site.Places.Resolve(place), "error", err)
	}
}

// ForgetIfDead leaves the marker of a server that the store has left, if err says that it does not answer.
func (k *Markers) ForgetIfDead(place string, err error) {
	if errors.Is(err, backend.ErrUnavailable) {
		delete(k.listed, place)
	}
}

func markedName(store manifest.ID, entry manifest.Bucket) string {
	if locator.IsURL(entry.Place) {
		return bucketName(store, entry.Serial)
	}
	return bucketName(store, entry.Serial) + "." + entry.Engine
}

// DropMarkers removes the markers that the store left while its home was at former,
// unless another store has taken that home since.
func (s Site) DropMarkers(ctx context.Context, m *manifest.Manifest, former string) {
	seen := map[string]bool{}
	for _, entry := range m.Buckets {
		if marker := s.marker(entry.Place, former); marker != nil && !seen[entry.Place] {
			// A marker that stays only makes a new store at that home ask for other locations.
			if found, _ := marker.find(ctx); strings.Contains(found, bucketPrefix(m.Shape.ID)) {
				_ = marker.set(ctx, nil)
			}
		}
		seen[entry.Place] = true
	}
}

// maxMarker has room for the names of many more buckets than a store can have.
const maxMarker = 4 << 20

// A folderMarker is a file with a line for the home, then one for each bucket.
type folderMarker struct {
	path, home string
	owner      disk.Owner
}

func (f folderMarker) set(_ context.Context, buckets []string) error {
	if buckets == nil {
		if err := os.Remove(f.path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	text := strings.Join(append([]string{f.home}, buckets...), "\n") + "\n"
	if old, err := disk.ReadStart(f.path, maxMarker); err == nil && string(old) == text {
		return nil
	}
	return disk.Replace(f.owner.Dir(filepath.Dir(f.path)), filepath.Base(f.path), strings.NewReader(text))
}

func (f folderMarker) find(context.Context) (string, error) {
	_, buckets := readMarker(f.path)
	for _, name := range buckets {
		if path := filepath.Join(filepath.Dir(f.path), name); !Absent(path) {
			return path, nil
		}
	}
	return "", nil
}

// readMarker returns nothing for a marker that cannot be read.
func readMarker(path string) (homeAt string, buckets []string) {
	text, _ := disk.ReadStart(path, maxMarker)
	lines := strings.Split(string(text), "\n")
	return lines[0], slices.DeleteFunc(lines[1:], func(name string) bool { return !home.BucketFile.MatchString(name) })
}

// markedHomes returns the homes that the markers in a folder give for a store.
func markedHomes(dir string, store manifest.ID) (homes []string) {
	names, _ := disk.Dir(dir).List() // a folder that cannot be listed claims nothing
	for _, name := range names {
		if !strings.HasPrefix(name, markerPrefix) {
			continue
		}
		at, buckets := readMarker(filepath.Join(dir, name))
		if len(buckets) > 0 && strings.HasPrefix(buckets[0], bucketPrefix(store)) && !locator.IsURL(at) {
			homes = append(homes, at)
		}
	}
	return homes
}

// A serverMarker is a backend whose one record holds the names of the buckets.
type serverMarker struct {
	places      *locator.Resolver
	place, name string
}

var markerKey = []byte("buckets")

// locate returns the server, and the location of a backend at the marker's place.
func (s serverMarker) locate(name string) (backend.Server, string, error) {
	at := s.places.Resolve(s.place)
	server, err := locator.Server(at)
	if err != nil {
		return nil, "", err
	}
	location, err := server.Locate(at, name)
	return server, location, err
}

func (s serverMarker) set(ctx context.Context, buckets []string) error {
	server, location, err := s.locate(s.name)
	if err != nil {
		return err
	}
	if location = s.places.Unlock(location); buckets == nil {
		return server.Remove(ctx, location)
	}
	b, err := server.Open(ctx, location, backend.Config{})
	if errors.Is(err, backend.ErrNotExist) {
		b, err = server.Create(ctx, location, backend.Config{})
	}
	if err != nil {
		return err
	}
	text := strings.Join(buckets, "\n")
	if old, failed := b.Get(ctx, markerKey); failed != nil || string(old) != text {
		err = b.Apply(ctx, []backend.Op{{Key: markerKey, Value: []byte(text)}})
	}
	return errors.Join(err, b.Close())
}

func (s serverMarker) find(ctx context.Context) (string, error) {
	var text []byte
	if _, err := s.visit(ctx, s.name, func(b backend.Backend) (err error) {
		if text, err = b.Get(ctx, markerKey); errors.Is(err, backend.ErrNotFound) {
			return nil
		}
		return err
	}); err != nil {
		return "", err
	}
	for name := range strings.FieldsSeq(string(text)) {
		if location, err := s.visit(ctx, name, func(backend.Backend) error { return nil }); err != nil || location != "" {
			return location, err
		}
	}
	return "", nil
}

// visit reads a backend at the marker's place and returns its location, or "" if there is none.
func (s serverMarker) visit(ctx context.Context, name string, read func(backend.Backend) error) (string, error) {
	server, location, err := s.locate(name)
	if err != nil {
		return "", err
	}
	b, err := server.Open(ctx, s.places.Unlock(location), backend.Config{ReadOnly: true})
	if errors.Is(err, backend.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	return location, errors.Join(read(b), b.Close())
}
