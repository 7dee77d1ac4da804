package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// SharedName is an empty file in a store's folder. If it is there, all of the store's files get its mode and group.
const SharedName = "SHARED"

// A Sharing is who, beside their owner, may use a store's files. The zero Sharing changes nothing.
type Sharing struct{ model fs.FileInfo }

// SharingLike returns the sharing that lets in whoever may use a file.
func SharingLike(file fs.FileInfo) Sharing { return Sharing{file} }

// SharingOf returns the sharing of the store in a folder.
func SharingOf(folder string) Sharing {
	model, err := os.Lstat(filepath.Join(folder, SharedName))
	if err != nil || !model.Mode().IsRegular() {
		return Sharing{}
	}
	return Sharing{model}
}

// Given reports whether it is not the zero Sharing.
func (s Sharing) Given() bool { return s.model != nil }

// Apply gives the mode and the group to a file, or to a folder and all that is in it. It leaves alone links, files
// that have other names, and what the system does not let it change: another user's files, or a disk without modes.
func (s Sharing) Apply(path string) {
	if s.model == nil {
		return
	}
	parent, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return
	}
	s.apply(parent, filepath.Base(path))
	_ = parent.Close() // nothing was written to it
}

func (s Sharing) apply(parent *os.Root, name string) {
	info, err := parent.Lstat(name)
	if err != nil || !info.IsDir() && (!info.Mode().IsRegular() || Links(info) > 1) {
		return
	}
	mode := s.model.Mode()&0o066 | FileMode
	if want, has := GroupOf(s.model), GroupOf(info); want != has && mode&0o060 != 0 {
		if err := parent.Lchown(name, -1, want); err != nil && !errors.Is(err, errors.ErrUnsupported) {
			mode = mode&^0o060 | (mode&0o006)<<3 // the group that it has is not the one that was meant
		}
	}
	if info.IsDir() {
		mode |= (mode & 0o444) >> 2
		s.applyWithin(parent, name)
	}
	if info.Mode().Perm() != mode {
		_ = parent.Chmod(name, mode|info.Mode()&fs.ModeSetgid)
	}
}

func (s Sharing) applyWithin(parent *os.Root, name string) {
	folder, err := parent.OpenRoot(name)
	if err != nil {
		return
	}
	if list, err := folder.Open("."); err == nil {
		names, _ := list.Readdirnames(-1)
		_ = list.Close() // it was only read
		for _, name := range names {
			s.apply(folder, name)
		}
	}
	_ = folder.Close() // nothing was written to it
}

// Links returns how many names a file has, or 0 if the system does not tell.
func Links(file fs.FileInfo) uint64 {
	_, links := ownership(file)
	return links
}

// GroupOf returns a file's group, or 0 if the system has none.
func GroupOf(file fs.FileInfo) int {
	owner, _ := ownership(file)
	return owner.gid
}
