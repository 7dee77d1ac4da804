package marker

// A program moves only the marker, and may rename the folders above it. So the data folder is
// looked for beside the marker, then where that came from, and last in the folders around both.
// Copies of a data folder have the same suffix. The link tells the marker's own from those.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// The search around a marker goes so many folders down, and looks at so many names.
const searchDepth, searchBudget = 3, 100_000

// Locate returns the data folder, for a marker at an absolute path without links. It
// refuses a copy of a marker that is still in use, which would pass for a copy of the data.
func (m Marker) Locate(path string) (Folder, error) {
	folder, err := m.findNear(path)
	if folder == "" && err == nil {
		folder, err = m.search(path)
	}
	if err != nil {
		return "", err
	}
	if rival := folder.rival(path); rival != "" {
		return "", fmt.Errorf("%s is a copy of the marker %s, and has no data of its own: "+
			"copy a database with Tx.CopyFile, or remove one of the two", path, rival)
	}
	return folder, nil
}

// findNear looks beside the marker and at its origin. It returns "" if the folder is at neither.
func (m Marker) findNear(path string) (Folder, error) {
	own, origin := Folder(m.At(path).Beside(path)), Folder(filepath.Join(m.Origin, m.Folder))
	// A marker that had been opened here would name this place. So one from elsewhere has been put over it.
	if m.HasTwinAtOrigin(own) && own.Claimant() == path && !origin.IsLinkedTo(path) {
		return "", fmt.Errorf("the marker %s has come from %s, and both %s and %s could be its data: "+
			"move away the one that is not", path, m.Origin, origin, own)
	}
	if own.IsLinkedTo(path) {
		return own, nil
	}
	var found []Folder
	for _, folder := range []Folder{own, Folder(m.Beside(path)), origin} {
		if _, err := os.Stat(string(folder)); err == nil {
			found = append(found, folder)
		} else if !errors.Is(err, fs.ErrNotExist) && len(found) == 0 && (folder != origin || errors.Is(err, fs.ErrPermission)) {
			return "", err
		}
	}
	if len(found) == 0 || found[0] != own { // the folder may have been renamed, and the marker not yet renewed
		found = slices.Concat(found, m.fittingIn(filepath.Dir(path)), m.fittingIn(m.Origin))
	}
	if i := slices.IndexFunc(found, func(f Folder) bool { return f.IsLinkedTo(path) }); i >= 0 {
		return found[i], nil
	}
	if len(found) == 0 {
		return "", nil
	}
	if i := slices.IndexFunc(found, func(f Folder) bool { return filepath.Dir(string(f)) == filepath.Dir(path) }); i >= 0 {
		return found[i], nil
	}
	return found[0], nil
}

// HasTwinAtOrigin reports whether the place that the marker names has a data folder that is not this one.
func (m Marker) HasTwinAtOrigin(folder Folder) bool {
	if m.Origin == filepath.Dir(string(folder)) {
		return false
	}
	origin := filepath.Join(m.Origin, m.Folder)
	_, err := os.Stat(origin)
	return err == nil && !SameFile(origin, string(folder))
}

func (m Marker) fittingIn(dir string) []Folder {
	return slices.DeleteFunc(FoldersIn(dir), func(f Folder) bool { return !m.fits(string(f)) })
}

// search finds a folder whose parent has been renamed or moved. It takes one that is linked to the
// marker. Without such proof, it takes one only if there is no other, and no other marker has it.
func (m Marker) search(path string) (Folder, error) {
	s := &search{Marker: m, budget: searchBudget}
	s.renamed(m.Origin)
	for _, dir := range []string{filepath.Dir(path), filepath.Dir(filepath.Dir(path)), filepath.Dir(m.Origin)} {
		s.below(dir)
	}
	if i := slices.IndexFunc(s.found, func(f Folder) bool { return f.IsLinkedTo(path) }); i >= 0 {
		return s.found[i], nil
	}
	// While the origin exists, the folder has not moved with it, and what was found is a backup.
	free := slices.DeleteFunc(slices.Clone(s.found), func(f Folder) bool { return f.HasLiveLink() || len(f.Markers()) > 0 })
	if _, err := os.Stat(m.Origin); len(free) == 1 && errors.Is(err, fs.ErrNotExist) && filepath.Dir(free[0].Claimant()) == m.Origin {
		return free[0], nil
	}
	advice := "put that at " + m.At(path).Beside(path)
	switch {
	case disk.MountPoint(path) == path:
		advice = "the file is mounted alone, so mount the folder that holds both"
	case len(s.found) > 0:
		advice += fmt.Sprintf("; %s is that folder or a copy of it", s.found[0])
	case m.Origin != filepath.Dir(path):
		advice += fmt.Sprintf("; it was last seen as %s", filepath.Join(m.Origin, m.Folder))
	}
	former := Folder(filepath.Join(m.Origin, m.Folder))
	for _, other := range FoldersIn(m.Origin) {
		if other.Namesake() == former.Namesake() {
			advice += fmt.Sprintf("; if the database was compacted after this file was copied, its data is in %s, which opens by that path", other)
			break
		}
	}
	return "", fmt.Errorf("%w: %s is only a marker, and the folder with its data is missing: %s", backend.ErrCorrupt, path, advice)
}

// MarkerBelow returns a marker that leads to the folder from a folder below the one that it is in, or "".
// That is where a program keeps its backups. The search has the bounds of the one for a data folder.
func (f Folder) MarkerBelow() string {
	info, err := os.Lstat(f.Path(linkName))
	if err != nil {
		return ""
	}
	s := &search{budget: searchBudget}
	level := []string{filepath.Dir(string(f))}
	for depth := 0; depth <= searchDepth; depth++ {
		var next []string
		for _, dir := range level {
			for _, entry := range s.entries(dir) {
				path := filepath.Join(dir, entry.Name())
				if entry.IsDir() && !IsFolderName(path) {
					next = append(next, path)
				} else if hasSizeNear(entry, info.Size()) && f.IsNamedBy(path) {
					return path
				}
			}
		}
		level = next
	}
	return ""
}

// hasSizeNear spares the search a read of every file: the copies of a marker differ only in their edition.
func hasSizeNear(entry fs.DirEntry, size int64) bool {
	info, err := entry.Info()
	return err == nil && info.Mode().IsRegular() && (info.Size() == size || info.Size()+int64(editionSize) == size)
}

type search struct {
	Marker
	budget int
	found  []Folder
}

// entries returns those of a folder, as far as the budget goes.
func (s *search) entries(dir string) []fs.DirEntry {
	if s.budget <= 0 {
		return nil
	}
	file, err := os.Open(dir)
	if err != nil {
		return nil
	}
	entries, _ := file.ReadDir(s.budget) // what cannot be read is not searched
	_ = file.Close()
	s.budget -= len(entries)
	return entries
}

// list returns the folders in a folder, without following links.
func (s *search) list(dir string) (folders []string) {
	for _, entry := range s.entries(dir) {
		if entry.IsDir() {
			folders = append(folders, filepath.Join(dir, entry.Name()))
		}
	}
	return folders
}

func (s *search) add(path string) {
	if info, err := os.Stat(path); err == nil && info.IsDir() && !slices.Contains(s.found, Folder(path)) {
		s.found = append(s.found, Folder(path))
	}
}

// renamed tries every other name for each of the folders in a path.
func (s *search) renamed(origin string) {
	for dir, rest := origin, s.Folder; dir != filepath.Dir(dir); dir, rest = filepath.Dir(dir), filepath.Join(filepath.Base(dir), rest) {
		for _, other := range s.list(filepath.Dir(dir)) {
			s.add(filepath.Join(other, rest))
		}
	}
}

// below looks under a folder other than the root, nearest first.
func (s *search) below(top string) {
	level := []string{top}
	for depth := 0; depth <= searchDepth && top != filepath.Dir(top); depth++ {
		var next []string
		for _, dir := range level {
			for _, folder := range s.list(dir) {
				if s.fits(folder) {
					s.add(folder)
				} else if !IsFolderName(folder) {
					next = append(next, folder)
				}
			}
		}
		level = next
	}
}
