package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/ringshard/ringshard/backend"
)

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

func notFolder(path string) error { return fmt.Errorf("%s is a file: name a folder", path) }

// MkdirAll creates a folder and its parents, durably.
func MkdirAll(dir string) error {
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		return notFolder(dir)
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

// TempSuffix ends the name of a file or folder that is not whole.
const TempSuffix = ".new"

// Create has build make a file or folder under a temporary name, and renames it
// to path. So a crash leaves path whole or absent.
func Create(path string, build func(temp string) error) error {
	if _, err := os.Lstat(path); err == nil {
		return backend.ErrExist
	}
	temp := path + TempSuffix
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
// If path is a link, what it leads to goes too.
func Remove(path string) error {
	if target, err := os.Readlink(path); err == nil {
		if !filepath.IsAbs(target) {
			target = filepath.Join(RealPath(filepath.Dir(path)), target)
		}
		if err := remove(RealPath(target)); err != nil {
			return err
		}
	}
	return remove(path)
}

func remove(path string) error {
	temp := path + TempSuffix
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
