package standin

// A program gives room back by compacting its database into a new one, and renaming that over the old.
// So a compaction leaves a note in the new folder, and a writable opening frees the old folder if:
//
//   - the new marker has the old one's place and name,
//   - the old marker has no name left, as the folder's link shows, and no copy of it lies beside or below its place, and
//   - the old store holds just what was copied, and has no archive to finish.
//
// Any other folder that has lost its marker is a leftover. It is reported, and freed only on request,
// since the marker may have been copied, or moved to another disk.
//
// A removal starts with the manifest, so what a kill leaves of one is no store, and can be told from one.

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/store"
)

const predecessorName = "COMPACTED-FROM"

// A predecessor is the database that another was compacted from.
type predecessor struct {
	Marker string `json:"marker"` // a name, as is Folder
	Folder string `json:"folder"`
	Inode  uint64 `json:"inode"` // of the marker
	Digest string `json:"digest"`
}

// Digest returns a text that changes with every write to a store, or "" if some of it cannot be read.
func Digest(s *store.Store) string {
	stats, err := s.Stats(background)
	for _, b := range stats.Buckets {
		if b.Error != "" {
			return ""
		}
	}
	if err != nil {
		return ""
	}
	return fmt.Sprint(stats.Digest, "-", stats.Keys, "-", stats.Bytes)
}

// NoteCompactedFrom says that the database durably holds all that another had at a [Digest].
// Either place may be nil, for a database without a marker.
func (p *Place) NoteCompactedFrom(from *Place, digest string) {
	if p == nil || from == nil || digest == "" || from.folder.LinkInode() != disk.Inode(from.marker.Info) {
		return
	}
	note := predecessor{filepath.Base(from.site.Path), filepath.Base(from.Folder()), from.folder.LinkInode(), digest}
	text, err := json.Marshal(note)
	if err == nil && note.Inode != 0 { // without the note, the old folder is a leftover like any other
		_ = disk.Replace(disk.OwnerOf(p.Folder()).Dir(p.Folder()), predecessorName, bytes.NewReader(text))
	}
}

// freeReplaced frees the predecessor of a folder, if the marker at the path has replaced it. The heir is that marker's folder.
func (s *Site) freeReplaced(folder, heir marker.Folder) {
	var note predecessor
	text, err := os.ReadFile(folder.Path(predecessorName))
	if err != nil || json.Unmarshal(text, &note) != nil || note.Marker != filepath.Base(s.Path) {
		return
	}
	old := marker.Folder(filepath.Join(filepath.Dir(s.Path), filepath.Base(note.Folder)))
	if !marker.IsFolderName(string(old)) || old == heir || old == folder {
		return
	}
	if exists(string(old)) {
		if !s.isReplaced(old, note) {
			return
		}
		s.freeReplaced(old, heir) // it may never have been opened for writing at the path
		if err = passOriginals(old, heir); err == nil {
			err = free(old, s.Options)
		}
		if err != nil {
			s.log().Warn("ringshard: could not free the data of the database that a compaction has replaced", "folder", old, "error", err)
			return
		}
		s.log().Info("ringshard: freed the data of the database that a compaction has replaced", "folder", old)
	}
	_ = os.Remove(folder.Path(predecessorName)) // or else the next opening looks again
}

func (s *Site) isReplaced(old marker.Folder, note predecessor) bool {
	if checkUnneeded(old) != nil || old.MarkerBelow() != "" {
		return false
	}
	m, err := readManifest(old)
	if errors.Is(err, fs.ErrNotExist) || err == nil && m.State == manifest.Creating {
		return true // its removal was cut short
	}
	if err != nil || m.Archive != nil || old.LinkInode() != note.Inode {
		return false
	}
	options := placesOf(s.Options)
	options.ReadOnly = true
	opened, err := store.Open(background, string(old), &options)
	if err != nil {
		return false
	}
	digest := Digest(opened)
	return opened.Close() == nil && digest == note.Digest
}

// passOriginals hands over the converted files that a folder keeps, which only their user may delete.
func passOriginals(from, to marker.Folder) error {
	names, err := disk.Dir(from).List()
	for _, name := range names {
		if isOriginal, _ := filepath.Match(OriginalName+"*", name); !isOriginal {
			continue
		}
		target := to.Path(OriginalName)
		for n := 2; exists(target); n++ {
			target = fmt.Sprint(to.Path(OriginalName), "-", n)
		}
		err = errors.Join(err, os.Rename(from.Path(name), target), disk.SyncDir(string(to)))
	}
	return err
}

func readManifest(folder marker.Folder) (*manifest.Manifest, error) {
	data, err := os.ReadFile(folder.Path(manifestName))
	if err != nil {
		return nil, err
	}
	return manifest.Decode(data)
}

// checkUnneeded returns an error if a marker is known to lead to a folder.
func checkUnneeded(folder marker.Folder) error {
	if folder.HasLiveLink() {
		return fmt.Errorf("%s is the data of a database whose file is still on this disk, last opened as %s: "+
			"remove that file first, wherever it has been moved to", folder, folder.Claimant())
	}
	if _, err := os.ReadDir(string(folder)); err != nil {
		return err
	}
	if markers := folder.Markers(); len(markers) > 0 {
		return fmt.Errorf("%s is the data of %s: remove that file first", folder, markers[0])
	}
	return nil
}

// A Leftover is a data folder whose marker cannot be found.
type Leftover struct {
	Folder string `json:"folder"`
	// Marker is where that was last opened for writing, if that is known.
	Marker string `json:"marker,omitempty"`
	// Bytes leaves out the shards that lie elsewhere.
	Bytes int64 `json:"bytes"`
}

// Leftovers lists those in a folder, given by its absolute path.
func Leftovers(dir string) []Leftover { return leftovers(marker.FoldersIn(dir)) }

func leftovers(folders []marker.Folder) (found []Leftover) {
	for _, folder := range folders {
		if !folder.IsNamedBy(folder.Namesake()) && checkUnneeded(folder) == nil {
			size, _ := disk.SizeOf(string(folder)) // what cannot be read is not counted
			found = append(found, Leftover{string(folder), folder.Claimant(), size})
		}
	}
	return found
}

// reportLeftovers logs those of this path, and of paths that are gone. It leaves the rest to their own
// openings, so that a program with many databases in one folder does not read them all for each.
func (s *Site) reportLeftovers(own marker.Folder) {
	if s.Options.Logger == nil {
		return
	}
	dir := filepath.Dir(s.Path)
	names, _ := disk.Dir(dir).List() // sorted; a folder that cannot be listed has nothing to report
	var suspects []marker.Folder
	for _, name := range names {
		if folder := marker.Folder(filepath.Join(dir, name)); folder != own && marker.IsFolderName(name) {
			if _, present := slices.BinarySearch(names, filepath.Base(folder.Namesake())); !present || folder.Namesake() == s.Path {
				suspects = append(suspects, folder)
			}
		}
	}
	for _, left := range leftovers(suspects) {
		s.log().Warn("ringshard: a data folder has lost its database file; unless a copy of that file is in use, remove it with 'ringshard free'",
			"folder", left.Folder, "bytes", left.Bytes)
	}
}

// Free removes a leftover, given by its absolute path, and its shards on other disks and servers.
// The options supply the passwords of those. It refuses a folder that is open, or that a marker is known to need.
func Free(path string, options store.Options) error {
	folder := marker.Folder(path)
	if !marker.IsFolderName(path) {
		return fmt.Errorf("%s is not the data folder of a database: its name would end in .ringshard-XXXXXXXX", path)
	}
	if err := checkUnneeded(folder); err != nil {
		return err
	}
	if copied := folder.MarkerBelow(); copied != "" {
		return fmt.Errorf("%s is the data of %s: remove that file first", folder, copied)
	}
	m, err := readManifest(folder)
	if err == nil && slices.ContainsFunc(m.Buckets, liesElsewhere) && m.Home != "" && !marker.SameFile(m.Home, path) {
		return fmt.Errorf("%s was last opened as %s, so it may be a copy, and another database may need the shards that it has elsewhere: "+
			"remove only this folder, by hand, or move it back and free it there", path, m.Home)
	}
	return free(folder, options)
}

// free removes a folder that nothing needs, and its shards.
func free(folder marker.Folder, options store.Options) error {
	// A store that lies wholly in its folder is not opened, which would take room.
	if m, err := readManifest(folder); err == nil && slices.ContainsFunc(m.Buckets, liesElsewhere) {
		if err := destroy(folder, options); err != nil {
			return fmt.Errorf("remove the shards that %s has elsewhere: %w", folder, err)
		}
	}
	return removeFolder(folder, func() error { return nil })
}

func liesElsewhere(b manifest.Bucket) bool { return filepath.IsAbs(b.Place) || locator.IsURL(b.Place) }

// removeFolder removes a folder whose store is closed, if check then agrees. If it is a link, what it leads to goes too.
func removeFolder(folder marker.Folder, check func() error) error {
	lock, err := disk.Dir(folder).Lock(false, false)
	if err != nil {
		return err
	}
	if err = check(); err == nil {
		if err = os.Remove(folder.Path(manifestName)); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err = errors.Join(err, disk.SyncDir(string(folder)), lock.Close()); err != nil {
		return err
	}
	Reached(Condemned)
	return errors.Join(os.RemoveAll(disk.RealPath(string(folder))), os.RemoveAll(string(folder)))
}
