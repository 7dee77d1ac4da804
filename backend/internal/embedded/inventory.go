package embedded

import (
	"maps"
	"os"
	"slices"
	"sync"
)

// An Inventory lists the files that an open engine depends on. The engine holds them
// open, so it would not notice by itself that they are gone.
type Inventory struct {
	folder *Folder

	mu    sync.Mutex
	files map[string]expected
}

type expected struct {
	identity Identity
	size     int64 // at least
}

// NewInventory returns an empty inventory of folder.
func NewInventory(folder *Folder) *Inventory {
	return &Inventory{folder: folder, files: map[string]expected{}}
}

// Adopt notes that the file that is now at name must stay there, and get no shorter.
func (v *Inventory) Adopt(name string) error {
	path := v.folder.Path(name)
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.files[name] = expected{Identity{path, info}, info.Size()}
	return nil
}

// Resize notes that the engine has changed the size of a file, if that was adopted.
func (v *Inventory) Resize(name string, size int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if file, ok := v.files[name]; ok {
		v.files[name] = expected{file.identity, size}
	}
}

// Forget must be called before the engine removes a file.
func (v *Inventory) Forget(name string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.files, name)
}

// ForgetAll is Forget for each file whose name matches.
func (v *Inventory) ForgetAll(matches func(name string) bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.files, func(name string, _ expected) bool { return matches(name) })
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
	names, _ := v.folder.List() // it only saves work, and needs a file descriptor that may not be free
	for name, file := range v.files {
		if _, listed := slices.BinarySearch(names, name); !listed || closely(name) {
			if err := file.identity.Check(file.size); err != nil {
				return err
			}
		}
	}
	return nil
}
