package placement

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// NoteFolders records in next which of its folders exist, and which disks they are on.
func (s Site) NoteFolders(next *manifest.Manifest) {
	places := slices.Concat(next.Layout.Places, next.Target().Places)
	for _, entry := range next.Buckets {
		places = append(places, entry.Place)
	}
	s.NoteMount(next, s.HomeFolder())
	var folders []string
	for _, place := range slices.Compact(slices.Sorted(slices.Values(places))) {
		dir, ok := s.Folder(place)
		if !ok || place == "" {
			continue
		}
		if !Absent(dir) || slices.Contains(next.Folders, place) {
			folders = append(folders, place)
		}
		s.NoteMount(next, dir)
	}
	next.Folders = folders
}

// NoteMount records in next which disk a folder is on. It ignores a URL.
func (s Site) NoteMount(next *manifest.Manifest, dir string) {
	if !filepath.IsAbs(dir) {
		return
	}
	if mount := disk.MountPoint(dir); mount != "" && !slices.Contains(next.Mounts, mount) {
		next.Mounts = append(slices.Clip(next.Mounts), mount)
	}
}

// CheckMounted refuses a folder that lies where one of m's disks was mounted, and is not now.
// It also refuses what [CheckNotBare] does.
func CheckMounted(m *manifest.Manifest, dir string) error {
	if !filepath.IsAbs(dir) { // a URL
		return nil
	}
	path := disk.RealPath(dir)
	for _, mount := range m.Mounts {
		if m.Home != "" && disk.Within(mount, disk.RealPath(m.Home)) { // the store is there, on whatever disk
			continue
		}
		// A folder that someone has made below the mount point is meant to be used.
		if disk.Within(mount, path) && !disk.Within(mount, disk.MountPoint(dir)) && (path == mount || Absent(dir)) {
			return notMounted("was", mount)
		}
	}
	return CheckNotBare(nil, dir)
}

// PrepareFolder makes the folder of a stored place, unless that would put it on the
// disk below the one that is meant. The home and servers need no folder.
func (s Site) PrepareFolder(m *manifest.Manifest, place string) error {
	dir, ok := s.Folder(place)
	if !ok || place == "" {
		return nil
	}
	if err := CheckMounted(m, dir); err != nil {
		return err
	}
	if slices.Contains(m.Folders, place) && Absent(dir) {
		return fmt.Errorf("the folder %s, which had buckets, is gone: mount its disk, make the folder again, or give another location", dir)
	}
	if m.State == manifest.Ready {
		if err := s.Owner.NeedAccess(dir); err != nil {
			return err
		}
	}
	if home := s.HomeFolder(); home != "" && Absent(dir) { // one that the user has made keeps its mode
		defer disk.SharingOf(home).Apply(dir)
	}
	return s.OwnerAt(dir).MkdirAll(dir)
}
