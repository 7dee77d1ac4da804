package bbolt

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/ringshard/ringshard/internal/bridge"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/store"
)

// This file puts a marker in the place of an empty file or a bbolt file:
//
//  1. Write the marker under a temporary name, and sync it. Its lock admits one process.
//  2. Make the store in the folder that it names, fill it, close it, and compare it with the file.
//  3. Give the bbolt file a second name.
//  4. Rename the marker over the file.
//
// Until the last step the path holds the unchanged file. A temporary marker that is found
// later was never renamed, so its folder was never a database, and is removed.

const (
	draftSuffix    = ".ringshard" + disk.TempSuffix
	originalSuffix = ".bbolt-original"
)

// reached is called after each step. Tests stop the process there.
var reached = func(step int) {}

// replace takes the locked file at a path without links. It does nothing if another process replaces it first.
func (o *opener) replace(file *lockedFile, path string) (err error) {
	var from *original
	if file.info.Size() > 0 {
		// bbolt takes its own lock, which keeps writers out.
		if err := file.Close(); err != nil {
			return err
		}
		if from, err = o.openOriginal(path); err != nil {
			if !leadsTo(path, file.info) {
				return nil
			}
			return err
		}
		defer from.close()
	}
	draft, err := o.lock(func() (*os.File, error) { return openDraft(path + draftSuffix) }, false)
	if err != nil {
		return disk.Classify(err)
	}
	defer func() { _ = draft.Close() }() // what it holds has been synced
	if err := o.discard(draft, path); err != nil {
		return err
	}
	if !leadsTo(path, file.info) {
		return removeDraft(draft)
	}
	kept, err := o.build(draft, file.info, path, from)
	if err == nil {
		if !renamesOpenFiles {
			from.close()
			_, _ = file.Close(), draft.Close()
		}
		if err = os.Rename(draft.Name(), path); err == nil {
			o.original = kept
			reached(4)
			return nil
		}
	}
	if o.discard(draft, path) == nil {
		_ = removeDraft(draft) // or else the next Open does it
	}
	if from != nil {
		return fmt.Errorf("convert %s, which is unchanged: %w", path, disk.Classify(err))
	}
	return fmt.Errorf("create %s: %w", path, disk.Classify(err))
}

// openDraft follows no link, which could lead it to empty another file.
func openDraft(path string) (*os.File, error) {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is in the way: remove it", path)
	}
	return os.OpenFile(path, os.O_RDWR|os.O_CREATE, disk.FileMode)
}

func removeDraft(draft *lockedFile) error {
	if !renamesOpenFiles {
		_ = draft.Close() // nothing in it is needed
	}
	return os.Remove(draft.Name())
}

// discard removes the store that a temporary marker names, if it names one.
func (o *opener) discard(draft *lockedFile, path string) error {
	m, err := marker.Read(draft)
	if err != nil {
		return nil // it was cut short, before any folder was made
	}
	// A copy of a whole folder of files can have caught the marker under both its names.
	if current, err := marker.Resolve(path); err != nil || current == m.Beside(path) {
		return err
	}
	// It may have been begun with other options, so these name no shape.
	given := &o.store
	options := store.Options{Locations: given.Locations, Servers: given.Servers, Memory: given.Memory, Logger: given.Logger, MustExist: true}
	s, err := store.Open(background, m.Beside(path), &options)
	if errors.Is(err, store.ErrNoStore) && hasManifest(m.Beside(path)) {
		// The shards of a store that was only half made, or half removed, go when another is made in its place.
		// That stays in the folder, and needs of the other places only their passwords.
		options.Servers = slices.DeleteFunc(slices.Concat(given.Locations, given.Servers), func(at string) bool { return !locator.IsURL(at) })
		options.MustExist, options.Buckets, options.Locations = false, 1, nil
		s, err = store.Open(background, m.Beside(path), &options)
	}
	if err == nil {
		_ = bridge.PartsOf(s).Destroy(background) // at worst, files that nothing uses are left on other disks
	}
	return os.RemoveAll(m.Beside(path))
}

// buildOptions returns the options of a store that does not count until it has been closed.
// They are only those that shape it: one that may be discarded must not move, or claim an archive.
func (o *opener) buildOptions() store.Options {
	given := &o.store
	return store.Options{
		Buckets: given.Buckets, Window: given.Window, First: given.First, Tokens: given.Tokens, Engine: given.Engine,
		Locations: given.Locations, Servers: given.Servers, Memory: given.Memory, Logger: given.Logger, Ordered: true, Relaxed: true,
	}
}

// build takes the first three steps, and returns the bbolt file's second name. The marker
// gets the mode and the owner of the file that it is to replace.
func (o *opener) build(draft *lockedFile, like fs.FileInfo, path string, from *original) (kept string, err error) {
	m, owner := marker.New(path), disk.OwnerOf(path)
	if err := errors.Join(writeMarker(draft.File, m, like.Mode(), owner), disk.SyncDir(filepath.Dir(path))); err != nil {
		return "", err
	}
	reached(1)
	folder := m.Beside(path)
	if err := owner.MkdirAll(folder); err != nil {
		return "", err
	}
	if err := fill(folder, o.buildOptions(), from); err != nil {
		return "", err
	}
	if err := marker.Claim(folder, path); err != nil || from == nil {
		return "", err
	}
	reached(2)
	if !leadsTo(path, like) {
		return "", errors.New("another file has taken its place meanwhile")
	}
	defer reached(3)
	return keepOriginal(path, like)
}

// writeMarker makes a file hold a marker, durably.
func writeMarker(file *os.File, m marker.Marker, mode fs.FileMode, owner disk.Owner) error {
	if err := file.Truncate(0); err != nil {
		return err
	}
	if _, err := file.WriteAt(m.Encode(), 0); err != nil {
		return err
	}
	_ = file.Chmod(mode.Perm()) // some file systems have no modes
	return errors.Join(owner.Give(file.Name()), file.Sync())
}

// keepOriginal gives a file a second name, or a copy where the file system has no links. It overwrites nothing.
func keepOriginal(path string, info fs.FileInfo) (name string, err error) {
	name = path + originalSuffix
	for n := 2; !leadsTo(name, info); n++ {
		if _, err := os.Lstat(name); errors.Is(err, fs.ErrNotExist) {
			if os.Link(path, name) != nil {
				return name, disk.Create(name, func(temp string) error { return copyFile(path, temp, info.Mode().Perm()) })
			}
			break
		} else if err != nil {
			return "", err
		}
		name = fmt.Sprint(path, originalSuffix, "-", n)
	}
	return name, disk.SyncDir(filepath.Dir(path))
}

func copyFile(from, to string, mode fs.FileMode) (err error) {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, in.Close()) }()
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Sync(), out.Close())
}

// openTemporary opens a bbolt file without changing anything beside it.
func (o *opener) openTemporary(file *lockedFile, path string) (db *DB, err error) {
	from, err := o.openOriginal(path)
	if err != nil {
		return nil, err
	}
	defer from.close()
	folder, err := os.MkdirTemp("", "ringshard-bbolt-")
	if err == nil {
		options := store.Options{Ordered: true, Buckets: 1, Relaxed: true, Memory: o.store.Memory}
		if err = fill(folder, options, from); err == nil {
			options.ReadOnly = true
			db, err = o.openStore(folder, options, func() error { return errors.Join(os.RemoveAll(folder), file.Close()) })
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("convert %s into a temporary folder, to read it: %w", path, err), os.RemoveAll(folder))
	}
	db.file = file.info
	return db, nil
}
