package bbolt

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/store"
)

// Open opens the database at path. Nil options mean [DefaultOptions]. What it does depends on what is there:
//
//   - Nothing, or an empty file: it makes a new database. The path gets a marker with the given
//     mode, and the data goes into a folder beside it that is named after it.
//   - A bbolt file: it converts it, compares the result, and keeps the original as
//     path+".bbolt-original". Until all that is done, the file is unchanged. With ReadOnly, it
//     converts into a temporary folder, which Close removes.
//   - A marker: it opens the folder that the marker names.
//   - A store's folder, or a URL: it opens the store, which must have been such a database. That is
//     how one is opened after a restore or a salvage.
func Open(path string, mode os.FileMode, options *Options) (*DB, error) {
	o := &opener{path: path, mode: mode, options: *cmp.Or(options, DefaultOptions, new(Options))}
	var err error
	if o.store, err = o.options.storeOptions(); err != nil {
		return nil, err
	}
	o.options.ReadOnly, o.patience = o.store.ReadOnly, newPatience(o.options.Timeout)
	for {
		switch db, err := o.open(); {
		case err != nil && o.original != "":
			return nil, fmt.Errorf("%w (%s has been converted all the same; to undo that, rename %s over it)", err, path, o.original)
		case db != nil || err != nil:
			return db, err
		}
	}
}

// An opener is one call of Open.
type opener struct {
	path    string
	mode    os.FileMode
	options Options
	store   store.Options
	patience
	// opened is the name of the file that the OpenFile of the options has returned.
	opened string
	// renewed means that it has tried to note a new place in the marker.
	renewed bool
	// original is the name of the bbolt file in whose place it has put a marker.
	original string
}

// open returns neither a database nor an error if the file at the path has been replaced.
func (o *opener) open() (db *DB, err error) {
	if o.isStore() {
		return o.openStore(o.path, o.store, func() error { return nil })
	}
	flag := os.O_RDWR | os.O_CREATE
	if o.store.ReadOnly {
		flag = os.O_RDONLY
	} else if o.store.MustExist {
		flag = os.O_RDWR
	}
	file, err := o.lock(func() (*os.File, error) { return o.openFile(flag) }, o.store.ReadOnly)
	if err != nil {
		return nil, err
	}
	defer func() {
		if db == nil {
			_ = file.Close() // nothing was written
		}
	}()
	if !file.info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file: %w", file.Name(), ErrInvalid)
	}
	path, err := filepath.Abs(file.Name())
	if err != nil {
		return nil, err
	}
	path = disk.RealPath(path)
	switch m, err := marker.Read(file); {
	case err == nil:
		return o.openMarked(file, path, m)
	case !errors.Is(err, marker.ErrNotMarker):
		return nil, fmt.Errorf("open %s: %w", o.path, err)
	case file.info.Size() == 0 && (o.store.ReadOnly || o.store.MustExist):
		return nil, fmt.Errorf("%s is empty, and the options forbid creating a database: %w", o.path, ErrInvalid)
	case o.store.ReadOnly:
		return o.openTemporary(file, path)
	}
	return nil, o.replace(file, path)
}

// openFile calls the OpenFile of the options only once, as bbolt does: it may add O_EXCL,
// or hand over a file that is open already. Once that file is replaced, its name is opened.
func (o *opener) openFile(flag int) (*os.File, error) {
	if o.opened != "" {
		return os.OpenFile(o.opened, flag&^os.O_CREATE, 0)
	}
	file, err := o.options.openFile(o.path, flag, o.mode)
	if err == nil && o.options.OpenFile != nil {
		o.opened = file.Name()
	}
	return file, err
}

// isStore reports whether the path is a store's own location. Any other folder gets the system's error.
func (o *opener) isStore() bool { return hasManifest(o.path) || locator.IsURL(o.path) }

func hasManifest(folder string) bool {
	_, err := os.Stat(filepath.Join(folder, "MANIFEST"))
	return err == nil
}

func (o *opener) openMarked(file *lockedFile, path string, m marker.Marker) (*DB, error) {
	folder, err := m.Locate(path)
	if err != nil {
		return nil, err
	}
	if !o.store.ReadOnly {
		if folder != m.Beside(path) {
			folder = bringAlong(folder, m.Beside(path))
		}
		// A killed process may have renamed the marker in, which a power loss would take back.
		if err := disk.SyncDir(filepath.Dir(path)); err != nil {
			return nil, err
		}
		if folder == m.Beside(path) && m.Origin != filepath.Dir(path) && !o.renewed {
			o.renewed = true
			_ = renew(file, path, m) // a full disk must not keep the database shut
			return nil, nil
		}
		_ = marker.Claim(folder, path) // a full disk must not keep the database shut
	}
	o.path = file.Name()
	db, err := o.openStore(folder, o.store, file.Close)
	if err == nil {
		db.file = file.info
	}
	return db, err
}

// bringAlong moves a store's folder after its marker, since a program that has renamed
// its file out of a temporary folder will remove that. It returns where the store is now.
func bringAlong(from, to string) string {
	lock, err := disk.Dir(from).Lock(false, false)
	if err != nil {
		return from
	}
	_ = lock.Close() // it only showed that the store is closed
	if os.Rename(from, to) != nil {
		return from
	}
	return to
}

// renew replaces a marker that has come to a new place with its folder. If it were moved
// again, it would otherwise look in the old place, and find nothing or an outdated copy.
func renew(file *lockedFile, path string, m marker.Marker) error {
	m.Origin = filepath.Dir(path)
	temp := m.Beside(path) + disk.TempSuffix
	if err := os.RemoveAll(temp); err != nil {
		return err
	}
	next, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, disk.FileMode)
	if err != nil {
		return err
	}
	if err = errors.Join(writeMarker(next, m, file.info.Mode(), disk.OwnerOf(path)), next.Close()); err == nil && leadsTo(path, file.info) {
		if !renamesOpenFiles {
			_ = file.Close() // nothing was written
		}
		err = os.Rename(temp, path)
	}
	return errors.Join(err, os.RemoveAll(temp))
}

func (o *opener) openStore(location string, options store.Options, release func() error) (*DB, error) {
	options.MustExist = true
	s, err := store.Open(background, location, &options)
	for errors.Is(err, store.ErrLocked) {
		if err = o.pause(); err == nil {
			s, err = store.Open(background, location, &options)
		}
	}
	if err != nil {
		return nil, err
	}
	if err := checkFormat(s, options.Partial); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", locator.Redact(location), err), s.Close())
	}
	return newDB(o.path, o.options, s, release), nil
}

// checkFormat refuses a store that is not a database of this package. Some of the records
// that every database has may be lost, damaged or on a missing shard, and it takes an open
// database to mend that. So any one of them will do.
func checkFormat(s *store.Store, partial bool) error {
	var unread error
	for i, key := range [][]byte{systemID.appendKey(nil, formatKey), systemID.appendKey(nil, countersKey), rootID.appendKey(nil, nil)} {
		switch value, err := s.Get(background, key); {
		case err == nil && i == 0 && !bytes.Equal(value, formatValue):
			return fmt.Errorf("%w: the database has the format %.20q; use a newer ringshard", ErrVersionMismatch, value)
		case err == nil:
			return nil
		case errors.Is(err, store.ErrNotFound):
		case errors.Is(err, store.ErrCorrupt), partial && errors.Is(err, store.ErrUnavailable):
			unread = err
		default:
			return err
		}
	}
	if partial && errors.Is(unread, store.ErrUnavailable) {
		return nil // no writable transaction can begin until the shard is back
	}
	return cmp.Or(unread, fmt.Errorf("%w: the store was not made by package bbolt; use store.Open", ErrInvalid))
}
