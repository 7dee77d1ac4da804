package badger

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/badgerdir"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// Open opens the database in the options' Dir. What it does depends on what is there:
//
//   - No database: it makes a new one, whose data goes into the folder "ringshard" there.
//   - A Badger database: it converts it, compares the result, and moves Badger's files into the
//     folder "badger-original" there. Until the comparison has passed, they are unchanged. With
//     ReadOnly, it converts into a temporary folder, which Close removes.
//   - A database of this package: it opens it.
//   - A store's own folder, or a URL: it opens the store, which must have been such a database.
//     That is how one is opened after a restore or a salvage.
func Open(opt Options) (*DB, error) {
	if err := opt.check(); err != nil {
		return nil, err
	}
	options, err := opt.storeOptions()
	if err != nil {
		return nil, err
	}
	opt.ReadOnly = options.ReadOnly
	o := &opener{opt: opt, store: options}
	if !options.Standby {
		o.Patience = standin.NewPatience(time.Nanosecond, lockedError(locator.Redact(opt.Dir)))
	}
	switch {
	case opt.InMemory:
		return o.openInMemory()
	case locator.IsURL(opt.Dir):
		return o.openStore(opt.Dir, false, func() error { return nil })
	}
	return o.openDir()
}

// OpenManaged returns an error. Managed mode needs several versions of each key.
func OpenManaged(Options) (*DB, error) {
	return nil, notOffered("managed mode", "each key has one version, so use Open, and put a version into the key")
}

// A lockedError has the words of Badger's, since that is no value, and programs look for them.
type lockedError string

func (dir lockedError) Error() string {
	return fmt.Sprintf("Cannot acquire directory lock on %q.  Another process is using this Badger database.", string(dir))
}

func (lockedError) Unwrap() error { return store.ErrLocked }

// An opener is one call of Open.
type opener struct {
	opt   Options
	store store.Options
	standin.Patience
}

func (o *opener) mayCreate() bool { return !o.store.ReadOnly && !o.store.MustExist }

func (o *opener) openDir() (db *DB, err error) {
	path, err := filepath.Abs(o.opt.Dir)
	if err != nil {
		return nil, err
	}
	if o.mayCreate() {
		if err := disk.OwnerOf(path).MkdirAll(path); err != nil {
			return nil, disk.Classify(err)
		}
	}
	lock, err := o.LockDir(path, o.store.ReadOnly)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = lock.Close() // nothing was written to it
		}
	}()
	dir := &standin.Dir{Path: disk.RealPath(path), Options: o.store, Patience: o.Patience, IsTheirs: badgerdir.IsFile}
	folder, err := marker.ResolveBadger(dir.Path)
	switch {
	case err == nil:
	case !errors.Is(err, marker.ErrNotMarker):
		return nil, err
	case dir.IsStore():
		return o.openStore(dir.Path, false, lock.Close)
	case o.store.ReadOnly:
		return o.openTemporary(dir, lock)
	default:
		if err := o.create(dir); err != nil {
			return nil, err
		}
		folder = filepath.Join(dir.Path, marker.BadgerFolder)
	}
	if !o.store.ReadOnly {
		if err := dir.Settle(); err != nil {
			return nil, err
		}
	}
	db, err = o.openStore(folder, true, lock.Close)
	if errors.Is(err, store.ErrNoStore) {
		return nil, fmt.Errorf("%w: %s has lost the folder with its data: put that back, or restore it: %w", store.ErrCorrupt, o.opt.Dir, err)
	}
	return db, err
}

// source returns what a folder without a marker starts with.
func (o *opener) source(dir *standin.Dir, scratch string) (*source, error) {
	converts, err := dir.HasOriginal()
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", o.opt.Dir, err)
	}
	if converts {
		return o.original(dir.Path, scratch)
	}
	if !o.mayCreate() {
		return nil, fmt.Errorf("open %s: %w, and the options forbid creating a database", o.opt.Dir, store.ErrNoStore)
	}
	return &source{magic: o.opt.ExternalMagicVersion}, nil
}

func (o *opener) create(dir *standin.Dir) error {
	from, err := o.source(dir, dir.Scratch())
	if err != nil {
		return err
	}
	defer from.Release()
	switch err := dir.Create(from); {
	case err == nil:
		return nil
	case from.original != nil:
		return fmt.Errorf("convert %s, which is unchanged: %w", o.opt.Dir, err)
	default:
		return fmt.Errorf("create %s: %w", o.opt.Dir, err)
	}
}

// openTemporary opens a Badger database without changing anything in its folder.
func (o *opener) openTemporary(dir *standin.Dir, lock *standin.File) (db *DB, err error) {
	temp, err := os.MkdirTemp("", "ringshard-badger-")
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, os.RemoveAll(temp))
		}
	}()
	from, err := o.source(dir, filepath.Join(temp, "scratch"))
	if err != nil {
		return nil, err
	}
	defer from.Release()
	folder := filepath.Join(temp, marker.BadgerFolder)
	o.store = store.Options{Ordered: true, Buckets: 1, Relaxed: true, Memory: o.store.Memory, Logger: o.store.Logger}
	if err := standin.Fill(folder, o.store, from); err != nil {
		return nil, fmt.Errorf("convert %s into a temporary folder, to read it: %w", o.opt.Dir, err)
	}
	o.store.ReadOnly = true
	return o.openStore(folder, true, func() error { return errors.Join(os.RemoveAll(temp), lock.Close()) })
}

func (o *opener) openInMemory() (*DB, error) {
	given := &o.store
	if given.Archive != "" || len(given.Locations) > 0 || cmp.Or(given.Engine, "memory") != "memory" {
		return nil, errors.New("a database with InMemory is on no disk: leave Archive, Locations and Engine unset in the store's options")
	}
	options := store.Options{
		Buckets: cmp.Or(given.Buckets, 1), Window: given.Window, First: given.First, Tokens: given.Tokens, Engine: "memory",
		Memory: cmp.Or(given.Memory, 64<<20), Logger: given.Logger, Policy: given.Policy, Ordered: true, Relaxed: true,
	}
	s, err := store.Open(core.InMemory(background), filepath.Join(os.TempDir(), "ringshard-in-memory-"+rand.Text()), &options)
	if err != nil {
		return nil, err
	}
	destroy := func() error { return core.Of(s).Destroy(background) }
	if err := (&source{magic: o.opt.ExternalMagicVersion}).Fill(s); err != nil {
		return nil, errors.Join(err, destroy())
	}
	return newDB(o.opt, s, destroy), nil
}

// openStore opens the database in a store. Marked says that a marker vouches for its kind.
func (o *opener) openStore(location string, marked bool, release func() error) (*DB, error) {
	s, err := o.OpenStore(location, o.store)
	if err != nil {
		return nil, err
	}
	if err := o.checkFormat(s, marked); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", locator.Redact(o.opt.Dir), err), s.Close())
	}
	return newDB(o.opt, s, func() error { return errors.Join(s.Close(), release()) }), nil
}

// checkFormat refuses a store that is not a database of this package. The record that says so may be
// lost, damaged or on a missing shard, and it takes an open database to mend that. So other signs will do then.
func (o *opener) checkFormat(s *store.Store, marked bool) error {
	text, err := s.Get(background, formatKey)
	if err == nil {
		var magic uint16
		if _, err := fmt.Sscanf(string(text), formatText, &magic); err != nil {
			return fmt.Errorf("the database has the format %.30q: use a newer ringshard", text)
		}
		return checkMagic(magic, o.opt.ExternalMagicVersion)
	}
	isAway := func(err error) bool { return o.store.Partial && errors.Is(err, store.ErrUnavailable) }
	if !errors.Is(err, store.ErrNotFound) && !errors.Is(err, store.ErrCorrupt) && !isAway(err) {
		return err
	}
	if _, err = s.Get(background, versionKey); marked || isAway(err) {
		return nil
	}
	if errors.Is(err, store.ErrNotFound) {
		return errors.New("the store was not made by package badger: use store.Open")
	}
	return err
}

func checkMagic(stored, given uint16) error {
	if stored != given {
		return fmt.Errorf("the database has the ExternalMagicVersion %d, and the options have %d", stored, given)
	}
	return nil
}
