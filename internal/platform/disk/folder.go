package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/ringshard/ringshard/backend"
)

// A Folder holds the manifest and the journal. Tests put one in its place that
// fails, or forgets what was not synced.
type Folder interface {
	// Lock takes the folder, creating it if create is set. Only readers may
	// share it; any other second caller gets backend.ErrLocked.
	Lock(create, readOnly bool) (io.Closer, error)
	List() ([]string, error)
	// Open takes os.O_RDONLY, os.O_RDWR, or os.O_RDWR|os.O_CREATE|os.O_TRUNC.
	Open(name string, flag int) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	Sync() error
}

// A File is an open file of a Folder.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}

// LockName is the file that Lock locks.
const LockName = "LOCK"

// Dir is the Folder at a path.
type Dir string

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

// Lock implements Folder.
func (d Dir) Lock(create, readOnly bool) (io.Closer, error) {
	if create {
		if err := MkdirAll(string(d)); err != nil {
			return nil, err
		}
	}
	lock := flock.New(d.path(LockName), flock.SetPermissions(FileMode))
	try := lock.TryLock
	if readOnly {
		if _, err := os.Stat(lock.Path()); errors.Is(err, fs.ErrNotExist) {
			return lock, nil // no writer has it, and a reader may not make it
		}
		try = lock.TryRLock
	}
	locked, err := try()
	if err == nil && !locked {
		err = backend.ErrLocked
	}
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(lock.Path())
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return heldLock{lock, identity{lock.Path(), info}}, nil
}

type heldLock struct {
	*flock.Flock
	identity
}

// Named reports whether the lock's file is known to have a name still, wherever that is.
func (l heldLock) Named() bool {
	info, err := l.Stat()
	return err == nil && Links(info) > 0
}

// An identity is the very file that a path led to when it was opened.
type identity struct {
	path string
	info fs.FileInfo
}

// InPlace reports whether the path still leads to that file.
func (id identity) InPlace() (bool, error) { return leadsTo(id.path, id.info) }

func statLeadsTo(path string, file fs.FileInfo) (bool, error) {
	now, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && os.SameFile(now, file), err
}

// List implements Folder.
func (d Dir) List() ([]string, error) {
	entries, err := os.ReadDir(string(d))
	if err != nil {
		if info, failed := os.Stat(string(d)); failed == nil && !info.IsDir() {
			return nil, notFolder(string(d))
		}
	}
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

// Open implements Folder.
func (d Dir) Open(name string, flag int) (File, error) {
	f, err := os.OpenFile(d.path(name), flag, FileMode)
	if err != nil {
		return nil, err
	}
	if flag&os.O_CREATE != 0 {
		SharingOf(string(d)).Apply(f.Name())
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return file{f, identity{f.Name(), info}}, nil
}

// Rename implements Folder.
func (d Dir) Rename(from, to string) error { return os.Rename(d.path(from), d.path(to)) }

// Remove implements Folder.
func (d Dir) Remove(name string) error { return os.Remove(d.path(name)) }

// Sync implements Folder.
func (d Dir) Sync() error { return SyncDir(string(d)) }

// Replace writes a file of a folder durably, and whole or not at all.
func Replace(folder Folder, name string, content io.Reader) error {
	temp := name + TempSuffix
	file, err := folder.Open(temp, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return Classify(err)
	}
	if _, err = io.Copy(io.NewOffsetWriter(file, 0), content); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = folder.Rename(temp, name)
	}
	if err == nil {
		err = folder.Sync()
	}
	return Classify(err)
}

type file struct {
	*os.File
	identity
}

func (f file) Sync() error { return SyncData(f.File) }

func (f file) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
