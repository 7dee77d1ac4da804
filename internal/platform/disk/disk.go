// Package disk holds the file system chores that the engines and the journal share.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/ringshard/ringshard/backend"
)

// Files and folders are private to their owner.
const (
	FileMode = 0o600
	DirMode  = 0o700
)

// LockPatience is how long to wait for an engine's lock. While any goroutine starts
// a child process, that holds a copy of each lock, even of one just closed.
const LockPatience = time.Second

// ErrUnclean means that an engine must write to recover from a crash, but was opened read-only.
var ErrUnclean = errors.New("not closed cleanly; open it once for writing")

// SyncDir makes the entries of a folder durable.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // a folder cannot be synced there
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// MkdirAll creates a folder and its parents, durably.
func MkdirAll(dir string) error {
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s is a file: name a folder", dir)
	}
	parent := filepath.Dir(dir)
	if !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := MkdirAll(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, DirMode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

// Create has build make a file or folder under a temporary name, and renames it
// to path. So a crash leaves path whole or absent.
func Create(path string, build func(temp string) error) error {
	if _, err := os.Lstat(path); err == nil {
		return backend.ErrExist
	}
	temp := path + ".new"
	if err := os.RemoveAll(temp); err != nil {
		return err
	}
	if err := build(temp); err != nil {
		return errors.Join(Classify(err), os.RemoveAll(temp))
	}
	if err := os.Rename(temp, path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// Remove undoes Create. It renames first, so a crash leaves path whole or absent.
func Remove(path string) error {
	temp := path + ".new"
	if err := os.RemoveAll(temp); err != nil {
		return err
	}
	if err := os.Rename(path, temp); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(SyncDir(filepath.Dir(path)), os.RemoveAll(temp))
}

// Classify makes an error that reports a full disk wrap backend.ErrNoSpace.
func Classify(err error) error {
	if isFull(err) && !errors.Is(err, backend.ErrNoSpace) {
		return fmt.Errorf("%w (free some and try again): %w", backend.ErrNoSpace, err)
	}
	return err
}

// Space describes the file system under a path.
type Space struct {
	Device uint64 // equal for paths on one file system
	Free   int64
}

// SpaceAt reports on path or, if that does not exist yet, its nearest parent.
func SpaceAt(path string) (Space, error) {
	for {
		space, err := spaceAt(path)
		parent := filepath.Dir(path)
		if !errors.Is(err, fs.ErrNotExist) || parent == path {
			return space, err
		}
		path = parent
	}
}

// Need returns an error that wraps backend.ErrNoSpace unless n bytes are free under path.
func Need(path string, n int64) error {
	space, err := SpaceAt(path)
	if err == nil && space.Free < n {
		return fmt.Errorf("%w: %s has %d MiB free and needs %d MiB; free some and try again",
			backend.ErrNoSpace, path, space.Free>>20, n>>20+1)
	}
	return err
}
