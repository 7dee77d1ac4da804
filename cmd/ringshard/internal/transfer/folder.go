package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/unpack"
	"github.com/ringshard/ringshard/store"
)

// A File is an entry below a folder.
type File struct {
	Path string
	Key  string // its path within the folder, with slashes
	Info fs.FileInfo
}

// Walk visits all that is below root, in order, a folder before its contents. It
// follows no link below root, and leaves out the files and folders in skip.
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
		case info.IsDir() && path == root, skip:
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
	path string
	skip []string
}

func (f *folder) each(n *notes, visit visitor) error {
	files := fileVisitor{notes: n, visit: visit}
	defer files.leaveFolder("")
	return Walk(f.path, f.skip, func(file File) (err error) {
		var data *os.File
		err = files.member(unpack.Member{Name: file.Key, Mode: file.Info.Mode(), Open: func() (_ io.Reader, err error) {
			data, err = os.Open(file.Path)
			return data, err
		}})
		if data != nil {
			err = errors.Join(err, data.Close())
		}
		return err
	})
}

// An archiveFolder is the path of a zip or tar file that is read as a folder.
type archiveFolder string

func (a archiveFolder) each(n *notes, visit visitor) error {
	files := fileVisitor{notes: n, visit: visit}
	defer files.leaveFolder("")
	return unpack.Walk(string(a), files.member)
}

// A fileVisitor makes entries of the files in a folder or an archive, and notes the rest.
type fileVisitor struct {
	notes  *notes
	visit  visitor
	folder string // the last member, if that was a folder
	value  bytes.Buffer
}

// leaveFolder notes the last member as an empty folder, unless next is in it.
func (v *fileVisitor) leaveFolder(next string) {
	if v.folder != "" && v.folder != "." && !strings.HasPrefix(next, v.folder+"/") {
		v.notes.count("empty folders: %s; they were left out", named(v.folder))
	}
	v.folder = ""
}

func (v *fileVisitor) member(m unpack.Member) error {
	if v.leaveFolder(m.Name); m.Mode.IsDir() {
		v.folder = m.Name
		return nil
	} else if !m.Mode.IsRegular() {
		v.notes.count("links and special files were left out: %s", named(m.Name))
		return nil
	}
	data, err := m.Open()
	if err != nil {
		return err
	}
	v.value.Reset()
	if _, err := v.value.ReadFrom(io.LimitReader(data, store.MaxValueSize+1)); err != nil {
		return err
	}
	e := entry{key: []byte(m.Name), value: v.value.Bytes()}
	if len(e.value) > store.MaxValueSize {
		e.problem = fmt.Errorf("the file is %w: a value may have %d MiB; move it away, or split it", store.ErrTooLarge, store.MaxValueSize>>20)
	}
	return v.visit(e)
}
