package home

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	manifestName = "MANIFEST"
	tempName     = "MANIFEST.new"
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

// IsCopy reports whether the store in dir is a copy of one that still stands at
// m.Home, and so shares its outside buckets.
func IsCopy(ctx context.Context, dir string, m *manifest.Manifest) bool {
	here, _ := os.Stat(dir) // nil is the same file as none
	if there, err := os.Stat(m.Home); err != nil || os.SameFile(here, there) {
		return false
	}
	data, _ := (&folder{Folder: disk.Dir(m.Home)}).ReadManifest(ctx) // none fails to decode
	original, err := manifest.Decode(data)
	return err == nil && original.Shape.ID == m.Shape.ID && original.State == manifest.Ready
}

type folder struct {
	disk.Folder
	lock io.Closer
}

func openFolder(c Config) (Home, error) {
	if !c.Create { // leave no lock file in a folder that is not a store
		names, err := c.Folder.List()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if !slices.Contains(names, manifestName) && !slices.ContainsFunc(names, isData) {
			return nil, ErrNoStore
		}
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
	return &folder{c.Folder, lock}, nil
}

func (f *folder) ReadManifest(context.Context) (data []byte, err error) {
	file, err := f.Open(manifestName, os.O_RDONLY)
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
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	return io.ReadAll(io.NewSectionReader(file, 0, maxManifest))
}

func (f *folder) WriteManifest(_ context.Context, data []byte) error {
	file, err := f.Open(tempName, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return disk.Classify(err)
	}
	if _, err = file.WriteAt(data, 0); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = f.Rename(tempName, manifestName)
	}
	if err == nil {
		err = f.Sync()
	}
	return disk.Classify(err)
}

func (f *folder) CreateJournal(_ context.Context, store [16]byte, epoch uint64) error {
	return journal.CreateFiles(f.Folder, store, epoch)
}

func (f *folder) OpenJournal(_ context.Context, r journal.Replay) (journal.Journal, error) {
	return journal.OpenFiles(f.Folder, r)
}

func (f *folder) Clear(context.Context) error {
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

func (*folder) Owned() error   { return nil }
func (f *folder) Close() error { return f.lock.Close() }
