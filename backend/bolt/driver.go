// Package bolt is the engine "bolt", the default: one bbolt file per bucket.
package bolt

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strconv"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

func init() { backend.Register("bolt", thisDriver()) }

// knownVersion is the bbolt whose private parts this package has been tested with.
const knownVersion = "v1.5.0"

func thisDriver() driver {
	return driver{unknown: embedded.VersionOf("go.etcd.io/bbolt", bbolt.Open) != knownVersion}
}

// rootName is the one bbolt bucket in a file.
var rootName = []byte("ringshard")

const pageSize = 4096

type driver struct {
	// unknown is set for any bbolt but knownVersion. It then writes its pages by itself.
	unknown bool
}

func (driver) Traits() backend.Traits {
	return backend.Traits{Medium: backend.InFiles, CopiedRecords: leafRecords, MaxCopied: leafRecords * int64(limits.Value), PageSize: pageSize}
}

func (d driver) Create(ctx context.Context, path string, c backend.Config) (backend.Backend, error) {
	err := disk.Create(path, func(temp string) error {
		// The file counts only once it has its name, so one sync will do.
		db, err := bbolt.Open(temp, disk.FileMode, &bbolt.Options{PageSize: pageSize, NoSync: true, NoGrowSync: true})
		if err != nil {
			return err
		}
		return disk.Unflatten(errors.Join(db.Update(func(tx *bbolt.Tx) error {
			_, err := tx.CreateBucket(rootName)
			return err
		}), db.Sync(), db.Close()))
	})
	if err != nil {
		return nil, err
	}
	return d.Open(ctx, path, c)
}

func (d driver) Open(ctx context.Context, path string, c backend.Config) (backend.Backend, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, backend.ErrNotExist
	case err != nil:
		return nil, err
	case info.Size() == 0: // bbolt would make a new database of it
		return nil, fmt.Errorf("%w: the file is empty", backend.ErrCorrupt)
	}
	// Only a read-only open leaves the pages alone until the size is checked.
	db, handle, err := open(path, true, bbolt.FreelistMapType)
	if err != nil {
		return nil, err
	}
	pages, err := inspect(db, handle, c.Salvage)
	if err == nil && c.Salvage && len(pages.cycles) > 0 {
		defer func() { _ = db.Close() }() // it was only read
		return d.openWithoutCycles(ctx, pages, info.Size(), c)
	}
	if err == nil && !c.Salvage {
		err = pages.verdict(c.ReadOnly)
	}
	if err != nil || !c.ReadOnly {
		if err = errors.Join(err, db.Close()); err == nil {
			db, handle, err = open(path, false, pages.freeListType())
		}
	}
	if err != nil {
		return nil, err
	}
	watch, err := newWatch(path, handle)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	f := &file{
		db: db, ahead: readAhead{file: handle}, pages: pageWriter{file: osPageFile{handle}}, watch: watch, intact: c.Intact,
		readers: make([]reader, min(2*runtime.GOMAXPROCS(0), 16)),
	}
	if !c.ReadOnly && !d.unknown {
		f.pages.attach(db)
	}
	return f, nil
}

// inspect checks a file that is open read-only, and so cannot change.
func inspect(db *bbolt.DB, handle *os.File, salvage bool) (pages *pageCheck, err error) {
	info, err := handle.Stat()
	if err != nil {
		return nil, err
	}
	newest, err := newestMeta(handle)
	if err != nil {
		return nil, err
	}
	err = closeguard.Faults(func() error {
		return db.View(func(tx *bbolt.Tx) error {
			if tx.Size() > info.Size() && !salvage {
				return fmt.Errorf("%w: the file is cut short, at %d of %d bytes", backend.ErrCorrupt, info.Size(), tx.Size())
			}
			root := tx.Bucket(rootName)
			if root == nil {
				return fmt.Errorf("%w: the file holds no ringshard bucket", backend.ErrCorrupt)
			}
			pages = checkPages(handle, info.Size(), newest, uint64(root.Root()))
			return nil
		})
	})
	return pages, err
}

func (d driver) openWithoutCycles(ctx context.Context, pages *pageCheck, size int64, c backend.Config) (backend.Backend, error) {
	path, err := pages.copyWithoutCycles(size)
	if err != nil {
		return nil, disk.Classify(err)
	}
	copied, err := d.Open(ctx, path, c)
	if err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	copied.(*file).temporary = path
	return copied, nil
}

func open(path string, readOnly bool, freeList bbolt.FreelistType) (db *bbolt.DB, opened *os.File, err error) {
	options := &bbolt.Options{
		ReadOnly:     readOnly,
		Timeout:      disk.LockPatience, // the default waits forever
		FreelistType: freeList,
		NoStatistics: true,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			opened, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
			return opened, err
		},
	}
	// Growing the map stalls readers, so start wide where that costs only address
	// space, of which there is plenty.
	if !readOnly && runtime.GOOS != "windows" && strconv.IntSize == 64 && disk.NeedAddressSpace(64<<30) == nil {
		options.InitialMmapSize = 256 << 20
	}
	err = closeguard.Faults(func() (err error) {
		db, err = bbolt.Open(path, disk.FileMode, options)
		return err
	})
	switch {
	case err == nil:
		return db, opened, nil
	case errors.Is(err, backend.ErrCorrupt): // a panic skipped bbolt's own cleanup
		abandon(opened)
	case errors.Is(err, bolterrors.ErrTimeout):
		err = backend.ErrLocked
	default:
		err = disk.DamageUnlessRefused(err)
	}
	return nil, nil, err
}

func (driver) Remove(_ context.Context, path string) error { return disk.Remove(path) }
