package home

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	manifestName = "MANIFEST"
	tempName     = manifestName + disk.TempSuffix
	maxManifest  = 256 << 20
)

// BucketFile matches the name of a bucket in a folder. Its groups are the start
// of the store's ID, the serial number and the engine.
var BucketFile = regexp.MustCompile(`^bucket-([0-9a-f]{8})-([0-9]+)\.([^.]+)$`)

func isData(name string) bool {
	return slices.Contains(journal.Names[:], name) || BucketFile.MatchString(name)
}

// IsOwn reports whether a store uses a name in its folder.
func IsOwn(name string) bool {
	return isData(name) || name == manifestName || name == tempName || name == disk.LockName
}

// OwnerOf returns who owns the store in a folder, or would own a new one.
func OwnerOf(dir string) disk.Owner { return disk.OwnerOf(filepath.Join(dir, manifestName)) }

type folder struct {
	disk.Folder
	guard *guard
}

// checkFolder comes before the lock, so that a folder that is not a store gets no lock file.
func checkFolder(c Config) error {
	names, err := c.Folder.List()
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case slices.ContainsFunc(names, isData):
		return nil
	case slices.Contains(names, manifestName):
		data, err := readFile(c.Folder, manifestName)
		if err != nil {
			return err
		}
		return checkManifestKind(data)
	case c.Create:
		return nil
	}
	return ErrNoStore
}

// checkManifestKind refuses a file that only shares the manifest's name.
func checkManifestKind(data []byte) error {
	switch {
	case marker.IsBadger(data):
		return fmt.Errorf("%w, but a database of package store/badger: open it with that package, whose DB.Store gives the store", ErrNoStore)
	case bytes.HasPrefix(data, []byte(marker.BadgerMagic)):
		return fmt.Errorf("%w, but another program's Badger database: open it with package store/badger, which converts it, "+
			"or copy its keys into a new store with 'ringshard import'", ErrNoStore)
	case !bytes.HasPrefix(data, []byte("ringshard ")):
		return fmt.Errorf("%w, and its %s is another program's: give another folder", ErrNoStore, manifestName)
	}
	return nil
}

func openFolder(c Config) (Home, error) {
	if err := checkFolder(c); err != nil {
		return nil, err
	}
	lock, err := c.Folder.Lock(c.Create, c.ReadOnly)
	if err != nil {
		return nil, err
	}
	// A killed owner may have renamed a manifest that a power loss would take back.
	if !c.ReadOnly {
		if err := c.Folder.Sync(); err != nil {
			return nil, errors.Join(err, lock.Close())
		}
	}
	if k, ok := c.Folder.(*keeper); ok {
		k.keepManifest()
	}
	return &folder{c.Folder, &guard{folder: c.Folder, lock: lock}}, nil
}

func (f *folder) ReadManifest(context.Context) ([]byte, error) {
	data, err := readFile(f.Folder, manifestName)
	if errors.Is(err, fs.ErrNotExist) {
		names, err := f.List()
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(names, isData); i >= 0 {
			return nil, fmt.Errorf("%w: %s is missing, though %s is here", backend.ErrCorrupt, manifestName, names[i])
		}
		return nil, ErrNoStore
	}
	if err == nil {
		f.guard.noteRead(data)
	}
	return data, err
}

func readFile(folder disk.Folder, name string) (data []byte, err error) {
	file, err := folder.Open(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size, err := file.Size()
	if err != nil {
		return nil, err
	}
	data = make([]byte, min(size, maxManifest))
	_, err = io.ReadFull(io.NewSectionReader(file, 0, size), data)
	return data, err
}

func (f *folder) WriteManifest(_ context.Context, data []byte) error {
	return f.guard.writeManifest(data)
}

// CheckFiles puts back a manifest or journal that was deleted or replaced, and reports that once.
func (f *folder) CheckFiles(context.Context) error { return f.guard.check() }

func (f *folder) CreateJournal(_ context.Context, store [16]byte, epoch uint64) error {
	return journal.CreateFiles(f.Folder, store, epoch)
}

func (f *folder) OpenJournal(_ context.Context, r journal.Replay) (journal.Journal, error) {
	if r.ReadOnly {
		return journal.OpenFiles(f.Folder, r)
	}
	return journal.OpenFiles(guardedFolder{f.Folder, f.guard}, r)
}

func (f *folder) Clear(context.Context) error {
	f.guard.forget()
	for _, name := range []string{journal.Names[0], journal.Names[1], tempName, manifestName} {
		if err := f.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := f.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// Lost returns the home, for reading, of a store whose folder is empty or gone.
func Lost(dir string) Home {
	return lostFolder{&folder{disk.Dir(dir), &guard{folder: disk.Dir(dir), lock: io.NopCloser(nil)}}}
}

type lostFolder struct{ *folder }

func (lostFolder) ReadManifest(context.Context) ([]byte, error) {
	return nil, fmt.Errorf("%w: the store's folder is empty or gone", backend.ErrCorrupt)
}

func (*folder) Owned() error { return nil }

func (f *folder) Close() error {
	if k, ok := f.Folder.(*keeper); ok {
		k.dropManifest()
	}
	return f.guard.lock.Close()
}
