package marker

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A data folder knows its marker in two ways, and each writable opening renews both.
const (
	// claimName holds the marker's path.
	claimName = "MARKER"
	// linkName is a hard link to the marker, where the file system has them. It stays with the
	// marker through every rename, and its count of names shows when the marker has been removed.
	linkName = "MARKER-LINK"
	// nextLinkName is a second link, while one marker is being replaced by another.
	nextLinkName = linkName + disk.TempSuffix
)

// A Folder is the absolute path of a data folder.
type Folder string

// IsFolderName reports whether a name is that of a data folder.
func IsFolderName(name string) bool { return folderSuffix.MatchString(name) }

// FoldersIn lists the data folders in a folder, as far as that can be read.
func FoldersIn(dir string) (folders []Folder) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !entry.Type().IsRegular() && IsFolderName(entry.Name()) {
			folders = append(folders, Folder(filepath.Join(dir, entry.Name())))
		}
	}
	return folders
}

// Path returns the path of a file in the folder.
func (f Folder) Path(name string) string { return filepath.Join(string(f), name) }

// Namesake returns the path after which the folder is named.
func (f Folder) Namesake() string { return folderSuffix.ReplaceAllString(string(f), "") }

// Claim notes that the folder's marker is at path.
func (f Folder) Claim(path string) error {
	if f.Claimant() == path {
		return nil
	}
	return disk.Replace(disk.OwnerOf(string(f)).Dir(string(f)), claimName, strings.NewReader(path))
}

// Claimant returns where the marker was at the last writable opening, or "" if that is not known.
func (f Folder) Claimant() string {
	path, _ := os.ReadFile(f.Path(claimName))
	return string(path)
}

// Link makes the folder's link lead to the marker at path, and to no other. If it cannot, the folder has none.
func (f Folder) Link(path string) error {
	switch {
	case SameFile(f.Path(linkName), path):
		return f.remove(nextLinkName)
	case !SameFile(f.Path(nextLinkName), path):
		if err := f.LinkNext(path); err != nil {
			return errors.Join(err, f.Unlink())
		}
	}
	return os.Rename(f.Path(nextLinkName), f.Path(linkName))
}

// LinkFirst is Link for a new folder, which the caller syncs.
func (f Folder) LinkFirst(path string) error { return os.Link(path, f.Path(linkName)) }

// LinkNext also links the folder to the marker at path, which is about to replace its present one.
func (f Folder) LinkNext(path string) error {
	if err := f.remove(nextLinkName); err != nil {
		return err
	}
	return errors.Join(os.Link(path, f.Path(nextLinkName)), disk.SyncDir(string(f)))
}

// Unlink removes the folder's link.
func (f Folder) Unlink() error { return errors.Join(f.remove(linkName), f.remove(nextLinkName)) }

func (f Folder) remove(name string) error {
	if err := os.Remove(f.Path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// IsLinkedTo reports whether the file at path is the very one that last opened the folder for writing.
func (f Folder) IsLinkedTo(path string) bool {
	return SameFile(f.Path(linkName), path) || SameFile(f.Path(nextLinkName), path)
}

// LinkInode returns the number of the file that the folder's link is, or 0.
func (f Folder) LinkInode() uint64 {
	info, err := os.Lstat(f.Path(linkName))
	if err != nil {
		return 0
	}
	return disk.Inode(info)
}

// HasLiveLink reports whether the folder's marker is certain to have a name somewhere on its disk.
func (f Folder) HasLiveLink() bool { return f.isLive(linkName) || f.isLive(nextLinkName) }

func (f Folder) isLive(link string) bool {
	info, err := os.Lstat(f.Path(link))
	if err != nil || disk.Links(info) < 2 {
		return false
	}
	m, err := readFile(f.Path(link))
	if errors.Is(err, ErrNotMarker) { // it was overwritten where it stood
		return false
	}
	return err != nil || m.fits(string(f))
}

// IsNamedBy reports whether there is a marker at path that leads to the folder.
func (f Folder) IsNamedBy(path string) bool {
	m, err := readFile(path)
	if err != nil || !m.fits(string(f)) {
		return false
	}
	found, err := m.findNear(path)
	return err != nil || SameFile(string(found), string(f))
}

// Markers returns those that lead to the folder from beside it, or from where its marker was last.
func (f Folder) Markers() (paths []string) {
	dir, claimant := filepath.Dir(string(f)), f.Claimant()
	if f.IsNamedBy(claimant) {
		paths = append(paths, claimant)
	}
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if !entry.Type().IsRegular() || path == claimant {
			continue
		}
		if info, err := entry.Info(); err == nil && info.Size() <= maxSize && f.IsNamedBy(path) {
			paths = append(paths, path)
		}
	}
	return paths
}

// rival returns another marker that has the better right to the folder than the one at path, or "".
func (f Folder) rival(path string) string {
	claimant := f.Claimant()
	if SameFile(claimant, path) {
		return ""
	}
	if f.IsNamedBy(claimant) && !f.IsLinkedTo(path) {
		return claimant
	}
	if f.IsLinkedTo(path) || f.Namesake() == path {
		return ""
	}
	for _, other := range f.Markers() {
		if !SameFile(other, path) && (f.IsLinkedTo(other) || f.Namesake() == other) {
			return other
		}
	}
	return ""
}
