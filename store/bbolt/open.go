package bbolt

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// Open opens the database at path. Nil options mean [DefaultOptions]. What it does depends on what is there:
//
//   - Nothing, or an empty file: it makes a new database. The path gets a marker with the given
//     mode, and the data goes into a folder beside it that is named after it.
//   - A bbolt file: it converts it, compares the result, and keeps the original in
//     that folder, as "bbolt-original". Until all that is done, the file is unchanged. With ReadOnly, it
//     checks the file's pages, reads it where it is, and writes nothing.
//   - A marker: it opens the folder that the marker names. Without ReadOnly, it first brings
//     that folder along, if the marker has been renamed or moved.
//   - A store's folder, or a URL: it opens the store, which must have been such a database. That is
//     how one is opened after a restore or a salvage.
func Open(path string, mode os.FileMode, options *Options) (*DB, error) {
	o := &opener{path: path, mode: mode, options: *cmp.Or(options, DefaultOptions, new(Options))}
	var err error
	if o.store, err = standin.StoreOptions(o.options.Store, o.options.ReadOnly, o.options.log()); err != nil {
		return nil, err
	}
	o.options.ReadOnly, o.Patience = o.store.ReadOnly, standin.NewPatience(o.options.Timeout, ErrTimeout)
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
	standin.Patience
	// opened is the name of the file that the OpenFile of the options has returned.
	opened string
	// created means that it has made a new database.
	created bool
	// original is the name of the bbolt file in whose place it has put a marker.
	original string
}

// open returns neither a database nor an error if the file at the path has been replaced.
func (o *opener) open() (db *DB, err error) {
	if o.isStore() {
		return o.openStore(o.path, o.store, func() error { return nil })
	}
	if _, err := o.site(o.path); err != nil && o.options.OpenFile == nil { // before a file is made there
		return nil, err
	}
	_, err = os.Stat(o.path)
	absent := errors.Is(err, fs.ErrNotExist) && o.options.OpenFile == nil
	flag := os.O_RDWR | os.O_CREATE
	if o.store.ReadOnly {
		flag = os.O_RDONLY
	} else if o.store.MustExist {
		flag = os.O_RDWR
	}
	file, err := o.Lock(func() (*os.File, error) { return o.openFile(flag) }, o.store.ReadOnly)
	if errors.Is(err, fs.ErrPermission) && o.created { // a mode such as 0o444 binds only later openings
		file, err = o.Lock(func() (*os.File, error) { return o.openFile(os.O_RDONLY) }, false)
	}
	if err != nil {
		return nil, err
	}
	defer func() {
		if db == nil {
			_ = file.Close() // nothing was written
		}
	}()
	if !file.Info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file: %w", file.Name(), ErrInvalid)
	}
	site, err := o.site(file.Name())
	if err != nil {
		return nil, err
	}
	switch m, err := marker.Read(file); {
	case err == nil:
		return o.openMarked(site, file, m)
	case !errors.Is(err, marker.ErrNotMarker):
		return nil, fmt.Errorf("open %s: %w", o.path, err)
	case file.Info.Size() == 0 && (o.store.ReadOnly || o.store.MustExist):
		return nil, fmt.Errorf("%s is empty, and the options forbid creating a database: %w", o.path, ErrInvalid)
	case file.Info.Size() == 0:
		_, err = site.Create(file.Info, emptyFile{file})
		if o.created = err == nil; !o.created && absent && standin.LeadsTo(site.Path, file.Info) {
			_ = os.Remove(site.Path) // an empty file does no harm
		}
		return nil, err
	case o.store.ReadOnly:
		return o.openImage(site, file)
	}
	return nil, o.convert(site, file)
}

// site returns the site of a path, unless that cannot be a database's.
func (o *opener) site(path string) (*standin.Site, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	site := &standin.Site{Path: disk.RealPath(path), Options: o.store, Patience: o.Patience}
	return site, site.CheckOutside()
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
func (o *opener) isStore() bool { return standin.IsStore(o.path) || locator.IsURL(o.path) }

func (o *opener) openMarked(site *standin.Site, file *standin.File, m marker.Marker) (*DB, error) {
	place, err := site.Enter(file, m)
	if errors.Is(err, standin.ErrReplaced) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	o.path = file.Name()
	db, err := o.openStore(place.Folder(), o.store, place.Close)
	if err == nil {
		db.file, db.place = file.Info, place
		place.Tidy()
	}
	return db, err
}

// convert replaces a locked bbolt file by a marker. It does nothing if another process does that first.
func (o *opener) convert(site *standin.Site, file *standin.File) error {
	// bbolt takes its own lock, which keeps writers out.
	if err := file.Close(); err != nil {
		return err
	}
	from, err := openOriginal(site.Path, o.Left())
	if err == nil {
		defer from.Release()
		if err = from.check(); err != nil {
			err = fmt.Errorf("convert %s, which is unchanged: %w", site.Path, err)
		}
	}
	if !standin.LeadsTo(site.Path, file.Info) {
		return nil
	}
	if err == nil {
		o.original, err = site.Create(file.Info, from)
	}
	return err
}

// openImage opens a locked bbolt file, to read it where it is. It does nothing if the file has been replaced.
func (o *opener) openImage(site *standin.Site, file *standin.File) (*DB, error) {
	from, err := openOriginal(site.Path, o.Left())
	m := &image{original: from, options: o.store}
	if err == nil {
		if err = m.verify(); err == nil && standin.LeadsTo(site.Path, file.Info) {
			db := newDB(o.path, o.options, nil, file.Close)
			db.file, db.image = file.Info, m
			return db, nil
		} else if err != nil {
			err = fmt.Errorf("open %s: %w", o.path, err)
		}
		from.Release()
	}
	if !standin.LeadsTo(site.Path, file.Info) {
		return nil, nil
	}
	return nil, err
}

func (o *opener) openStore(location string, options store.Options, release func() error) (*DB, error) {
	s, err := o.OpenStore(location, options)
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
