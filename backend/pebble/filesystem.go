package pebble

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// A fileSystem stands between Pebble and the disk, and keeps an inventory of its files.
//
// Pebble panics if it cannot write its log or its manifest, and its Open retries a
// failed flush for ever. So it is not told of such a failure. The file system freezes
// instead: it drops every later change, which leaves the folder as a kill would, and
// commits are refused until the bucket is reopened. Only a failure to write a table,
// once Pebble is open, is passed on, since Pebble tries that again without harm.
type fileSystem struct {
	vfs.FS
	folder    *embedded.Folder
	inventory *embedded.Inventory
	health    *health
	readOnly  bool

	mu      sync.Mutex
	serving bool // Open has returned
	logging bool // Pebble has started a log
	// acknowledged is told of each sync of the manifest, the last of which is kept until it is set.
	acknowledged embedded.Watermark
	manifest     uint64
	durable      int64
}

func newFileSystem(folder *embedded.Folder, readOnly bool) *fileSystem {
	// vfs.Default has no health checks, whose goroutines would outlive a failed Open.
	return &fileSystem{FS: vfs.Default, folder: folder, inventory: embedded.NewInventory(folder), health: &health{}, readOnly: readOnly}
}

func isTable(name string) bool { return strings.HasSuffix(name, ".sst") }
func isLog(name string) bool   { return strings.HasSuffix(name, ".log") }

// isCatalog reports whether the file says which tables are in use.
func isCatalog(name string) bool {
	return strings.HasPrefix(name, "MANIFEST-") || strings.HasPrefix(name, "marker.")
}

// manifestNumber reports false if the file is not a manifest.
func manifestNumber(path string) (uint64, bool) {
	digits, found := strings.CutPrefix(filepath.Base(path), "MANIFEST-")
	number, err := strconv.ParseUint(digits, 10, 64)
	return number, found && err == nil
}

func isNeeded(name string) bool { return isTable(name) || isLog(name) || isCatalog(name) }

// takeStock puts the files that are there before Open into the inventory.
func (s *fileSystem) takeStock() error {
	names, err := s.folder.List()
	for _, name := range names {
		if err == nil && isNeeded(name) {
			err = s.inventory.Adopt(name)
		}
	}
	return err
}

// serve notes that Open has returned, and returns any failure that was hidden from it.
func (s *fileSystem) serve() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.serving = true
	return s.health.failure()
}

// report has the syncs of the manifest noted in a watermark, from the last one on.
func (s *fileSystem) report(to embedded.Watermark) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.acknowledged = to
	to.RaiseManifest(s.manifest, s.durable)
}

// noteSync follows a sync. For the manifest, that is before Pebble removes what the edit has replaced.
func (s *fileSystem) noteSync(path string, size int64) {
	s.inventory.Resize(filepath.Base(path), size)
	if number, ok := manifestNumber(path); ok && !s.frozen() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.manifest, s.durable = number, size
		s.acknowledged.RaiseManifest(number, size)
	}
}

func (s *fileSystem) frozen() bool { return s.readOnly || s.health.failure() != nil }

// mayChange reports whether a name may be made or removed. If another folder has taken
// the path, the change would be made in that one.
func (s *fileSystem) mayChange() bool {
	if err := s.folder.Check(); errors.Is(err, backend.ErrCorrupt) {
		s.health.fail(err)
	}
	return !s.frozen()
}

// settle returns what Pebble is told of the outcome of a write to the file at path.
func (s *fileSystem) settle(path string, err error) error {
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.serving && isTable(path) {
		return err
	}
	s.health.fail(err)
	return nil
}

// Create returns, once frozen, a file that holds nothing.
func (s *fileSystem) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	s.mu.Lock()
	s.logging = s.logging || isLog(path)
	s.mu.Unlock()
	var made vfs.File
	var err error
	if s.mayChange() {
		if made, err = s.FS.Create(path, category); err == nil {
			if name := filepath.Base(path); isNeeded(name) {
				err = s.inventory.Adopt(name)
			}
			if err == nil {
				return &file{File: made, system: s, path: path}, nil
			}
			_ = made.Close() // nothing was written
		}
	} else {
		err = s.health.failure()
	}
	if err = s.settle(path, err); err != nil {
		return nil, err
	}
	made, err = vfs.NewMem().Create("dropped", vfs.WriteCategoryUnspecified)
	return &file{File: made, system: s}, err
}

// ReuseForWrite is for a version of Pebble that reuses logs in spite of a remover.
func (s *fileSystem) ReuseForWrite(old, path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	_ = s.Remove(old) // or the next Open does
	return s.Create(path, category)
}

// List hides a failure late in Open, where Pebble only looks for files to remove. An Open
// that fails there leaves the goroutines of its log and its compactions running.
func (s *fileSystem) List(dir string) ([]string, error) {
	names, err := s.FS.List(dir)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && s.logging && !s.serving {
		s.health.fail(err)
		return nil, nil
	}
	return names, err
}

func (s *fileSystem) OpenDir(path string) (vfs.File, error) {
	dir, err := s.FS.OpenDir(path)
	if err != nil {
		return nil, err
	}
	return &file{File: dir, system: s}, nil
}

func (s *fileSystem) Remove(path string) error {
	if !s.mayChange() {
		return nil
	}
	s.inventory.Forget(filepath.Base(path))
	return s.FS.Remove(path)
}

func (s *fileSystem) Rename(from, to string) error {
	if !s.mayChange() {
		return nil
	}
	s.inventory.Forget(filepath.Base(from))
	return s.settle(to, s.FS.Rename(from, to))
}

// Lock takes Pebble's own lock only for a writer, since that writes a file.
func (s *fileSystem) Lock(path string) (io.Closer, error) {
	if s.readOnly {
		return io.NopCloser(nil), nil
	}
	return s.FS.Lock(path)
}

func (s *fileSystem) Unwrap() vfs.FS { return s.FS }

// A file is one that Pebble writes.
type file struct {
	vfs.File
	system *fileSystem
	path   string // empty for a folder, and for a file that is not on the disk
	// Pebble writes a table a block at a time, and syncs it before any use. Until then,
	// unwritten gathers the blocks, to save most of the system calls.
	unwritten []byte
}

// noteSize makes all that was written expected from now on.
func (f *file) noteSize() {
	if info, err := f.Stat(); err == nil && f.path != "" {
		f.system.noteSync(f.path, info.Size())
	}
}

// change runs a write. A table that was begun is finished even when frozen, because
// Pebble goes on to read it.
func (f *file) change(write func() error) error {
	if err := f.flush(); err != nil {
		return err
	}
	if f.system.frozen() && !isTable(f.path) {
		return nil
	}
	return f.system.settle(f.path, write())
}

func (f *file) Write(p []byte) (int, error) {
	const gather = 128 << 10
	if isTable(f.path) {
		if len(f.unwritten)+len(p) > gather {
			if err := f.flush(); err != nil {
				return 0, err
			}
		}
		if len(p) <= gather {
			f.unwritten = append(slices.Grow(f.unwritten, gather-len(f.unwritten)), p...)
			return len(p), nil
		}
	}
	if err := f.change(func() error { _, err := f.File.Write(p); return err }); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f *file) Sync() error {
	defer f.noteSize()
	return f.change(f.File.Sync)
}

func (f *file) SyncData() error {
	defer f.noteSize()
	return f.change(f.File.SyncData)
}

func (f *file) SyncTo(length int64) (full bool, err error) {
	err = f.change(func() (err error) { full, err = f.File.SyncTo(length); return err })
	return full, err
}

// flush writes what has been gathered. After a failure, Pebble gives the table up.
func (f *file) flush() error {
	if len(f.unwritten) == 0 {
		return nil
	}
	_, err := f.File.Write(f.unwritten)
	f.unwritten = f.unwritten[:0]
	return f.system.settle(f.path, err)
}

func (f *file) Close() error { return errors.Join(f.flush(), f.system.settle(f.path, f.File.Close())) }
