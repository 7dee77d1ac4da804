package bbolt

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// A DB is an open database. It is safe for concurrent use.
type DB struct {
	// MaxSize, if above zero, is how many bytes of keys and values the database may hold.
	// A commit whose puts could pass it returns ErrMaxSizeReached of go.etcd.io/bbolt/errors.
	MaxSize int
	// NoSync makes a commit return once it is written, without a sync. A killed process loses
	// nothing. A power cut can lose the last second's commits, but unlike bbolt's file the database
	// stays sound, with all commits up to some point. Each commit reads the field anew.
	NoSync bool
	// MaxBatchSize and MaxBatchDelay have no effect. See [DB.Batch].
	MaxBatchSize  int
	MaxBatchDelay time.Duration
	// StrictMode has no effect. Every read checks its record's checksum.
	StrictMode bool

	// These tune bbolt's file and memory map, and have no effect.
	NoFreelistSync, NoGrowSync, PreLoadFreelist, Mlock bool
	FreelistType                                       FreelistType
	MmapFlags, AllocSize                               int

	path     string
	file     os.FileInfo    // what was at the path, or nil for a store's own location
	place    *standin.Place // nil without a marker
	options  Options
	store    *store.Store
	parts    *core.Core
	release  func() error // of the file at the path
	readOnly bool
	image    *image // in place of store and parts, for a bbolt file that is read where it is

	// gate is read-locked by each transaction, and guards open. Close takes the writer's lock first.
	gate   sync.RWMutex
	open   bool
	writer writer
	turn   turn
	names  readerNames
	stats  statistics

	bucketStats statsCache

	countedParents atomic.Pointer[parentCount] // for the states that have no count stored
}

func newDB(path string, options Options, s *store.Store, release func() error) *DB {
	db := &DB{
		MaxSize: options.MaxSize, NoSync: options.NoSync, MaxBatchSize: 1000, MaxBatchDelay: 10 * time.Millisecond, AllocSize: 16 << 20,
		NoFreelistSync: options.NoFreelistSync, NoGrowSync: options.NoGrowSync, Mlock: options.Mlock,
		PreLoadFreelist: options.PreLoadFreelist || !options.ReadOnly, FreelistType: options.FreelistType, MmapFlags: options.MmapFlags,
		path: path, options: options, store: s, release: release, readOnly: options.ReadOnly, open: true,
	}
	if s != nil {
		db.parts = core.Of(s)
	}
	db.stats.off = options.NoStatistics
	db.names.current.Store(new(nameCache))
	return db
}

// Store returns the store beneath, for moves, Verify, Backup, the admin handler and
// metrics. Its keys are encoded, so write only through the DB, and close only the DB. After
// a Repair that has dropped records, open the database again.
//
// If the database is a bbolt file, opened with ReadOnly, the first call converts it into the
// temporary folder, and Close removes that copy. If that fails, it panics with a [*ReadError].
func (db *DB) Store() *store.Store {
	if db.image != nil {
		return must(db.image.store())
	}
	return db.store
}

// enter holds Close off until the gate's read lock is released. It never waits, so a
// transaction inside another cannot deadlock with Close.
func (db *DB) enter() error {
	if !db.gate.TryRLock() {
		return ErrDatabaseNotOpen
	}
	if !db.open {
		db.gate.RUnlock()
		return ErrDatabaseNotOpen
	}
	return nil
}

// Close waits for the open transactions, and closes the database. A second call does nothing.
func (db *DB) Close() error {
	db.writer.Lock()
	defer db.writer.Unlock()
	if !db.shut() {
		return nil
	}
	if db.image != nil {
		return errors.Join(db.image.close(), db.release())
	}
	return errors.Join(db.store.Close(), db.release())
}

func (db *DB) shut() (wasOpen bool) {
	db.gate.Lock()
	defer db.gate.Unlock()
	wasOpen, db.open = db.open, false
	return wasOpen
}

// Begin begins a transaction, which the caller must end with Commit or Rollback, from
// any goroutine. A writable one waits for the one before it. One that only reads sees the
// commits that have returned, and all before a writable one that it is inside. It holds up
// neither writers nor moves, however long it lasts.
func (db *DB) Begin(writable bool) (*Tx, error) { return db.begin(writable, false) }

func (db *DB) begin(writable, managed bool) (tx *Tx, err error) {
	if writable {
		if db.readOnly {
			return nil, ErrDatabaseReadOnly
		}
		db.writer.Lock()
	}
	if err = db.enter(); err == nil {
		if writable {
			tx, err = db.beginWrite(managed)
		} else {
			tx, err = db.beginRead(managed)
		}
		if err != nil {
			db.gate.RUnlock()
		}
	}
	if err != nil && writable {
		db.writer.Unlock()
	}
	return tx, err
}

// View runs fn in a read-only transaction, and returns its error.
func (db *DB) View(fn func(*Tx) error) error { return db.run(false, fn) }

// Update runs fn once, in the only writable transaction. It commits unless fn returns an
// error or panics. Concurrent calls take turns at fn, and share their syncs.
func (db *DB) Update(fn func(*Tx) error) error { return db.run(true, fn) }

// Batch is [DB.Update], which shares syncs already. It adds no delay, and never runs fn twice.
func (db *DB) Batch(fn func(*Tx) error) error { return db.run(true, fn) }

func (db *DB) run(writable bool, fn func(*Tx) error) (err error) {
	tx, err := db.begin(writable, true)
	if err != nil {
		return err
	}
	defer func() {
		if tx.db != nil {
			// Even an error of fn's must come from what is durable.
			err = cmp.Or(tx.rollback(), err)
		}
	}()
	if err := tx.call(fn); err != nil || !writable {
		return err
	}
	return tx.commit()
}

// Sync makes every commit so far durable. Only NoSync, or a store with Relaxed set, needs it.
func (db *DB) Sync() error {
	if err := db.enter(); err != nil {
		return err
	}
	defer db.gate.RUnlock()
	if db.image != nil {
		return nil
	}
	return db.store.Sync(background)
}

// Path returns the path that the database was opened with, or "" once it is closed.
func (db *DB) Path() string {
	if db.gate.TryRLock() { // or else Close is waiting for transactions
		defer db.gate.RUnlock()
		if !db.open {
			return ""
		}
	}
	return db.path
}

// IsReadOnly reports whether the database was opened with ReadOnly.
func (db *DB) IsReadOnly() bool { return db.readOnly }

// Logger returns the logger of the options, or one that discards all.
func (db *DB) Logger() Logger {
	if db == nil || db.options.Logger == nil {
		return silentLogger
	}
	return db.options.Logger
}

// String names the database by its path.
func (db *DB) String() string { return fmt.Sprintf("DB<%q>", db.Path()) }

// GoString is String for the verb %#v.
func (db *DB) GoString() string { return fmt.Sprintf("bolt.DB{path:%q}", db.Path()) }

func (o *Options) openFile(path string, flag int, mode os.FileMode) (*os.File, error) {
	if o.OpenFile != nil {
		return o.OpenFile(path, flag, mode)
	}
	return os.OpenFile(path, flag, mode)
}
