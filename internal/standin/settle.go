package standin

// This file brings a data folder after a marker that has been renamed or moved, since a program
// will remove the temporary name or folder that it came from:
//
//  1. Rename the folder to the marker's place and name, or copy it there (carry.go).
//  2. Write a marker that names this place into the folder, and link the folder to that too.
//  3. Rename it over the old marker.
//  4. Note its path in the folder.
//
// The folder keeps its suffix, by which either marker finds it at every step. So the steps after
// the first may fail, as on a full disk, and the database still opens.

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/store"
)

const nextMarkerName = "MARKER-NEXT"

// renameFolder is replaced by tests, which have only one disk.
var renameFolder = os.Rename

// ErrReplaced means that the path has another file by now, which is to be locked and read in its turn.
var ErrReplaced = errors.New("the marker has been replaced")

// A Place is the marker and the data folder of an open database.
type Place struct {
	site   Site
	marker *File
	folder marker.Folder
	// written is set once the data has been changed through this place.
	written bool
}

// Folder returns the location of the store.
func (p *Place) Folder() string { return string(p.folder) }

// Tidy frees what the database has replaced, and reports leftovers. It is called once the
// store has opened, so that a database which cannot be opened costs no other its data.
func (p *Place) Tidy() {
	if !p.site.Options.ReadOnly {
		p.site.freeReplaced(p.folder, p.folder)
		p.site.reportLeftovers(p.folder)
	}
}

// Close follows that of the store. It unlocks the marker, whose mode may have changed meanwhile.
func (p *Place) Close() error {
	if p.written {
		p.raiseEdition()
	}
	if info, err := p.marker.Stat(); err == nil && !p.site.Options.ReadOnly {
		p.site.share(p.folder, info)
	}
	return p.marker.Close()
}

// Enter finds the folder of a locked marker. Unless the options are ReadOnly, it first makes up for
// what programs have done to the marker. The place takes over the lock.
func (s *Site) Enter(file *File, m marker.Marker) (*Place, error) {
	folder, err := m.Locate(s.Path)
	if err == nil {
		err = folder.CheckEdition(s.Path, file)
	}
	if err == nil && !s.Options.ReadOnly {
		folder, err = s.settle(file, m, folder)
	}
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(folder.Path(manifestName)); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("the data of %s is private to its owner: give this user the folder %s too: %w", s.Path, folder, err)
	}
	return &Place{site: *s, marker: file, folder: folder}, nil
}

func (s *Site) settle(file *File, m marker.Marker, folder marker.Folder) (_ marker.Folder, err error) {
	if first := folder.Claimant(); marker.SameFile(first, s.Path) && !marker.SameFile(filepath.Dir(first), filepath.Dir(s.Path)) {
		if info, err := os.Lstat(first); err == nil && info.Mode().IsRegular() && !s.sharesFolderWith(first, folder) {
			return "", fmt.Errorf("%s is a hard link or a mount of the marker %s, and the data can lie beside only one of them: "+
				"remove the other, use a symbolic link, or mount the whole folder", s.Path, first)
		}
	}
	if filepath.Dir(string(folder)) != filepath.Dir(s.Path) && folder.HasLiveLink() && !folder.IsLinkedTo(s.Path) {
		return "", fmt.Errorf("%s is a copy of the marker that was last opened as %s, and has no data of its own: "+
			"that file still exists under some name, so use it, remove it, or move %s beside the copy", s.Path, folder.Claimant(), folder)
	}
	if folder, err = s.bringAlong(folder, marker.Folder(m.At(s.Path).Beside(s.Path))); err != nil {
		return "", err
	}
	// The marker may have been written or renamed without a sync, and a power loss would then bring back
	// one whose folder has been freed, or lose the only way to what is written next.
	if err := errors.Join(file.Sync(), disk.SyncDir(filepath.Dir(s.Path))); err != nil {
		return "", err
	}
	s.dropSource(folder)
	_ = os.Remove(folder.Path(nextMarkerName)) // a killed process may have left one
	_ = folder.Link(s.Path)                    // some file systems have no links
	if wanted := (marker.Marker{Folder: filepath.Base(string(folder)), Origin: filepath.Dir(s.Path)}); m != wanted {
		if err := s.renew(file, wanted, folder); errors.Is(err, ErrReplaced) {
			return "", err
		}
	}
	// A full disk must not keep the database shut. A claim beside a marker that still names a twin would make the two look alike.
	if !m.HasTwinAtOrigin(folder) {
		_ = folder.Claim(s.Path)
	}
	s.share(folder, file.Info)
	s.dropDrafts()
	return folder, nil
}

// sharesFolderWith reports whether the folder lies both beside this path and beside another, as when the two are mounted together.
func (s *Site) sharesFolderWith(other string, folder marker.Folder) bool {
	beside := filepath.Join(filepath.Dir(other), filepath.Base(string(folder)))
	return filepath.Dir(string(folder)) == filepath.Dir(s.Path) && marker.SameFile(beside, string(folder))
}

// bringAlong moves a data folder, and returns where it is afterwards.
func (s *Site) bringAlong(from, to marker.Folder) (marker.Folder, error) {
	if marker.SameFile(string(from), string(to)) {
		return to, nil
	}
	if exists(string(to)) {
		return "", fmt.Errorf("the data of %s is in %s, and a copy of it is in the way: move away or remove %s", s.Path, from, to)
	}
	lock, err := s.lockStore(from)
	if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }() // it only keeps the store closed
	if !RenamesOpenFiles {
		_ = lock.Close()
	}
	err = renameFolder(string(from), string(to))
	fixed := errors.Is(err, fs.ErrPermission) || disk.MountPoint(string(from)) == string(from)
	switch {
	case err == nil:
		_ = disk.SyncDir(filepath.Dir(string(from))) // if the old name came back, it would not be looked at
	case filepath.Dir(string(from)) == filepath.Dir(s.Path) && fixed:
		// What this program cannot rename, it cannot remove either.
		s.log().Warn("ringshard: the data folder keeps a former name of its database", "path", s.Path, "folder", from, "error", err)
		return from, nil
	default:
		if err := s.carry(from, to); err != nil {
			return "", fmt.Errorf("bring the data of %s from %s, where it is unchanged: %w; to use it there, move the file back beside it",
				s.Path, from, disk.Classify(err))
		}
	}
	Reached(Brought)
	return to, nil
}

// lockStore waits until nothing else, such as the command, has the store open.
func (s *Site) lockStore(folder marker.Folder) (io.Closer, error) {
	for {
		lock, err := disk.OwnerOf(string(folder)).Dir(string(folder)).Lock(false, false)
		if !errors.Is(err, store.ErrLocked) {
			return lock, err
		}
		if err := s.Pause(); err != nil {
			return nil, err
		}
	}
}

// renew replaces the marker, and returns ErrReplaced if it has. One that has other names stays, so that those remain one file.
func (s *Site) renew(file *File, m marker.Marker, folder marker.Folder) error {
	if names, _ := s.names(); names > 1 || disk.MountPoint(s.Path) == s.Path {
		return nil
	}
	next, err := os.OpenFile(folder.Path(nextMarkerName), os.O_WRONLY|os.O_CREATE|os.O_EXCL, disk.FileMode)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(next.Name()) }() // unless it has been renamed
	edition, err := marker.EditionOf(file)
	if err = errors.Join(err, s.writeMarker(next, m, file.Info)); err == nil && edition > 0 {
		err = m.WriteEdition(next, edition)
	}
	if err = errors.Join(err, next.Close()); err != nil {
		return err
	}
	_ = folder.LinkNext(next.Name()) // some file systems have no links
	Reached(Linked)
	if !LeadsTo(s.Path, file.Info) {
		return ErrReplaced
	}
	if !RenamesOpenFiles {
		_ = file.Close() // nothing was written, and the store has a lock of its own
	}
	if err := os.Rename(next.Name(), s.Path); err != nil {
		return err
	}
	Reached(Renewed)
	return ErrReplaced
}

// share lets whoever may use the marker use the data. A folder that was made private stays so.
func (s *Site) share(folder marker.Folder, like fs.FileInfo) {
	if target := disk.RealPath(string(folder)); disk.SharingOf(target).Given() {
		if target == string(folder) { // the owner could aim a link at a folder of root's
			_ = disk.OwnerOf(s.Path).Give(target) // or else the owner is told what is wrong
		}
		disk.SharingLike(like).Apply(target)
	}
}
