package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/store"
)

// A File is an entry below a folder.
type File struct {
	Path string
	Key  string // its path within the folder, with slashes
	Info fs.FileInfo
}

// Walk visits all but the folders below root, in order. It follows no link below
// root, and leaves out the files and folders in skip.
func Walk(root string, skip []string, visit func(File) error) error {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	var skipped []fs.FileInfo
	for _, path := range skip {
		if info, err := os.Stat(path); err == nil {
			skipped = append(skipped, info)
		}
	}
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		skip := slices.ContainsFunc(skipped, func(other fs.FileInfo) bool { return os.SameFile(info, other) })
		switch {
		case err != nil:
			return err
		case info.IsDir() && skip:
			return fs.SkipDir
		case info.IsDir(), skip:
			return nil
		case path == root:
			return errors.New("this is a file, not a folder")
		}
		rel, err := filepath.Rel(root, path)
		if err != nil {
			return err
		}
		return visit(File{path, filepath.ToSlash(rel), info})
	})
}

// A folder's files are its values, and their paths the keys.
type folder struct {
	path   string
	skip   []string
	others int
	first  string
}

func (f *folder) each(visit visitor) error {
	f.others = 0
	return Walk(f.path, f.skip, func(file File) error {
		if !file.Info.Mode().IsRegular() {
			if f.others++; f.others == 1 {
				f.first = file.Key
			}
			return nil
		}
		if file.Info.Size() > store.MaxValueSize {
			return fmt.Errorf("%q is %w: a value may have %d MiB; move it away, or split it", file.Key, store.ErrTooLarge, store.MaxValueSize>>20)
		}
		data, err := os.ReadFile(file.Path)
		if err != nil {
			return err
		}
		return visit([]byte(file.Key), data, 0)
	})
}

func (f *folder) notes() []string {
	if f.others == 0 {
		return nil
	}
	return []string{fmt.Sprintf("links and special files were left out: %d, the first %q", f.others, f.first)}
}
