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
	return lock, err
}

// List implements Folder.
func (d Dir) List() ([]string, error) {
	entries, err := os.ReadDir(string(d))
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
	return file{f}, nil
}

// Rename implements Folder.
func (d Dir) Rename(from, to string) error { return os.Rename(d.path(from), d.path(to)) }

// Remove implements Folder.
func (d Dir) Remove(name string) error { return os.Remove(d.path(name)) }

// Sync implements Folder.
func (d Dir) Sync() error { return SyncDir(string(d)) }

type file struct{ *os.File }

func (f file) Sync() error { return SyncData(f.File) }

func (f file) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
