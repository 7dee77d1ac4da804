package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/ringshard/ringshard/backend"
)

// Space describes the file system under a path.
type Space struct {
	Device uint64 // equal for paths on one file system
	Free   int64
	Inodes int64 // how many more files it can hold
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
	if err != nil {
		return err
	}
	return space.need(path, n)
}

func (s Space) need(path string, n int64) error {
	if s.Free < n {
		return fmt.Errorf("%w: %s has %d MiB free and needs %d MiB; free some and try again",
			backend.ErrNoSpace, path, s.Free>>20, n>>20+1)
	}
	return nil
}
