package embedded

import (
	"io/fs"
	"os"
	"slices"
	"sync"
)

// An Inventory lists the files that an open engine depends on. The engine holds them
// open, so it would not notice by itself that they are gone.
type Inventory struct {
	folder *Folder

	mu    sync.Mutex
	files map[string]fs.FileInfo
}

// NewInventory returns an empty inventory of folder.
func NewInventory(folder *Folder) *Inventory {
	return &Inventory{folder: folder, files: map[string]fs.FileInfo{}}
}

// Expect notes that name must stay the file that info describes, and get no shorter.
func (v *Inventory) Expect(name string, info fs.FileInfo) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.files[name] = info
}

// Adopt expects the file that is now at name.
func (v *Inventory) Adopt(name string) error {
	info, err := os.Stat(v.folder.Path(name))
	if err == nil {
		v.Expect(name, info)
	}
	return err
}

// Forget must be called before the engine removes a file.
func (v *Inventory) Forget(name string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.files, name)
}

// Check returns an error that wraps backend.ErrCorrupt if the folder or one of the
// files is lost. A file that closely accepts is examined. Any other, as one of
// thousands of tables, only has to be listed in the folder.
func (v *Inventory) Check(closely func(name string) bool) error {
	if err := v.folder.Check(); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	names, err := v.folder.List()
	if err != nil {
		return err
	}
	for name, info := range v.files {
		if _, listed := slices.BinarySearch(names, name); !listed || closely(name) {
			if err := (Identity{v.folder.Path(name), info}).Check(info.Size()); err != nil {
				return err
			}
		}
	}
	return nil
}
