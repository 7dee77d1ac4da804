package disk

import (
	"errors"
	"io/fs"
	"path/filepath"
)

// SizeOf returns the room that a file, or a folder with all in it, takes on its disk.
// It follows a link at path. Holes do not count, nor do files that vanish meanwhile.
func SizeOf(path string) (size int64, err error) {
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return 0, err
	}
	err = filepath.Walk(path, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			size += allocated(info)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	return size, err
}
