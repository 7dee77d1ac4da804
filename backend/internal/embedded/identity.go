// Package embedded holds what the engines that keep files on a local disk share:
// a lock on their folder, a record of what they acknowledged, and a watch on their files.
package embedded

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/ringshard/ringshard/backend"
)

// An Identity is the very file or folder that a path once led to.
type Identity struct {
	path string
	info fs.FileInfo
}

// Identify notes that path leads to the file that info describes.
func Identify(path string, info fs.FileInfo) (Identity, error) {
	path, err := filepath.Abs(path)
	return Identity{path, info}, err
}

// Check returns an error that wraps backend.ErrCorrupt unless the path still leads
// to the same file, and that holds at least size bytes.
func (id Identity) Check(size int64) error {
	now, err := os.Stat(id.path)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR):
		return Lost(id.path, "deleted or moved")
	case err != nil:
		return err
	case !os.SameFile(now, id.info):
		return Lost(id.path, "replaced")
	case now.Size() < size:
		return Lost(id.path, "cut short")
	}
	return nil
}

// Lost is the error for a file that met the given fate under an open engine.
func Lost(path, fate string) error {
	return fmt.Errorf("%w: %s was %s while it was open", backend.ErrCorrupt, filepath.Base(path), fate)
}
