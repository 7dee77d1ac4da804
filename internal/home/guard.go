package home

// Nothing stops a person or a script from deleting or replacing the files of an open
// store. The owner still has all that they held, so it puts them back at once, and
// fails its next write of the manifest, and so its next checkpoint, to report it.
// Failing without that would lose the journal's writes at Close.

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A placed file or lock can tell whether its name still leads to it.
type placed interface{ InPlace() (bool, error) }

// inPlace takes a test's stand-in, which cannot tell, to be in place.
func inPlace(c io.Closer) (bool, error) {
	if p, ok := c.(placed); ok {
		return p.InPlace()
	}
	return true, nil
}

// A guard keeps the files of a locked folder in place.
type guard struct {
	folder disk.Folder
	lock   io.Closer

	mu       sync.Mutex
	journals []*guardedFile
	manifest []byte   // the last that is known to have been stored
	doubtful []uint64 // the checksums of later ones, whose writes failed but may have taken effect
	mended   error    // not reported yet
}

// ErrMoved means that the folder of an open store has gone from its path, and still has its files. As
// for any file that is not in place, it matches [backend.ErrCorrupt], but its text claims no damage.
var ErrMoved error = movedError{}

type movedError struct{}

func (movedError) Error() string {
	return "the store's folder, or one above it, was moved or unmounted while the store was open; " +
		"all acknowledged writes are in it, so close the store and open it where it is now"
}

func (movedError) Unwrap() error { return backend.ErrCorrupt }

func (g *guard) moved() bool {
	_, err := g.folder.List()
	lock, ok := g.lock.(interface{ Named() bool })
	return errors.Is(err, fs.ErrNotExist) && ok && lock.Named()
}

// vacate clears a name for the file that belongs there. What has taken its place is
// not ours to remove, so it is set aside.
func (g *guard) vacate(name string) error {
	// Without the lock, the folder may be another store's by now.
	if held, err := inPlace(g.lock); err != nil {
		return err
	} else if !held && g.moved() {
		return ErrMoved
	} else if !held {
		return fmt.Errorf("%w: the store's folder was emptied, moved or unmounted while it was open; back the store up before you close it", backend.ErrCorrupt)
	}
	names, err := g.folder.List()
	if err != nil {
		return err
	}
	fate := "was deleted while the store was open, and is written again"
	if slices.Contains(names, name) {
		aside := name + ".replaced"
		for n := 2; slices.Contains(names, aside); n++ {
			aside = fmt.Sprint(name, ".replaced-", n)
		}
		if err := g.folder.Rename(name, aside); err != nil {
			return err
		}
		fate = "was replaced while the store was open, and is written again; the other file is kept as " + aside
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.mended = errors.Join(g.mended, fmt.Errorf("%w: %s %s", backend.ErrCorrupt, name, fate))
	return nil
}

// noteRead takes the first manifest that is read for the store's own.
func (g *guard) noteRead(manifest []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.manifest == nil {
		g.manifest = manifest
	}
}

// writeManifest stores a manifest, unless there is something to report first.
func (g *guard) writeManifest(data []byte) error {
	if err := g.check(); err != nil {
		return err
	}
	err := disk.Replace(g.folder, manifestName, bytes.NewReader(data))
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil {
		g.manifest, g.doubtful = data, nil
	} else if sum := xxhash.Sum64(data); !slices.Contains(g.doubtful, sum) {
		g.doubtful = append(g.doubtful, sum)
	}
	return err
}

// forget ends the watch on a manifest that is being removed.
func (g *guard) forget() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.manifest, g.doubtful = nil, nil
}

// check puts back what is not in place, and reports all that has been put back since the last call.
func (g *guard) check() error {
	g.mu.Lock()
	journals, manifest, doubtful := g.journals, g.manifest, g.doubtful
	g.mu.Unlock()
	err := g.keepManifest(manifest, doubtful)
	for _, f := range journals {
		err = cmp.Or(err, f.with(func(disk.File) error { return f.keep() }))
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	err, g.mended = cmp.Or(err, g.mended), nil
	return err
}

func (g *guard) keepManifest(manifest []byte, doubtful []uint64) error {
	if manifest == nil {
		return nil
	}
	stored, err := readFile(g.folder, manifestName)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if bytes.Equal(stored, manifest) || slices.Contains(doubtful, xxhash.Sum64(stored)) {
		return nil
	}
	if err := g.vacate(manifestName); err != nil {
		return err
	}
	return disk.Replace(g.folder, manifestName, bytes.NewReader(manifest))
}

// guardedFolder opens the files of a journal for writing.
type guardedFolder struct {
	disk.Folder
	guard *guard
}

func (d guardedFolder) Open(name string, flag int) (disk.File, error) {
	opened, err := d.Folder.Open(name, flag)
	if err != nil {
		return nil, err
	}
	f := &guardedFile{guard: d.guard, name: name, file: opened}
	d.guard.mu.Lock()
	defer d.guard.mu.Unlock()
	d.guard.journals = append(d.guard.journals, f)
	return f, nil
}

// A guardedFile syncs only under its name, so no write is acknowledged in a deleted file.
type guardedFile struct {
	guard *guard
	name  string

	mu     sync.Mutex
	file   disk.File
	closed bool
}

func (f *guardedFile) with(use func(disk.File) error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return use(f.file)
}

// keep copies the open file back to its name, if that no longer leads to it.
func (f *guardedFile) keep() error {
	if f.closed {
		return nil
	}
	if ok, err := inPlace(f.file); ok || err != nil {
		return err
	}
	size, err := f.file.Size()
	if err != nil {
		return err
	}
	if err := f.guard.vacate(f.name); err != nil {
		return err
	}
	var again disk.File
	if err = disk.Replace(f.guard.folder, f.name, io.NewSectionReader(f.file, 0, size)); err == nil {
		again, err = f.guard.folder.Open(f.name, os.O_RDWR)
	}
	if err != nil {
		return fmt.Errorf("put back %s, which was deleted or replaced: %w", f.name, err)
	}
	f.file, again = again, f.file
	return again.Close()
}

func (f *guardedFile) Sync() error {
	return f.with(func(file disk.File) error {
		if err := file.Sync(); err != nil {
			return err
		}
		return f.keep()
	})
}

func (f *guardedFile) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.with(func(file disk.File) error { n, err = file.ReadAt(p, offset); return err })
	return n, err
}

func (f *guardedFile) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.with(func(file disk.File) error { n, err = file.WriteAt(p, offset); return err })
	return n, err
}

func (f *guardedFile) Size() (size int64, err error) {
	err = f.with(func(file disk.File) error { size, err = file.Size(); return err })
	return size, err
}

func (f *guardedFile) Truncate(size int64) error {
	return f.with(func(file disk.File) error { return file.Truncate(size) })
}

func (f *guardedFile) Close() error {
	return f.with(func(disk.File) error {
		err := f.keep()
		f.closed = true
		return errors.Join(err, f.file.Close())
	})
}
