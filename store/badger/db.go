package badger

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/isolation"
	"github.com/ringshard/ringshard/store"
)

// A DB is an open database. It is safe for concurrent use.
type DB struct {
	opt          Options
	limits       limits
	store        *store.Store
	parts        *core.Core
	transactions *isolation.Manager
	// unversioned, if set, refuses writes, since the last version could not be read.
	unversioned atomic.Pointer[error]
	sizes       sizeCache

	closeOnce sync.Once
	release   func() error // closes the store, and frees what Open took for it
}

func newDB(opt Options, s *store.Store, release func() error) *DB {
	db := &DB{opt: opt, limits: limitsOf(&opt), store: s, parts: core.Of(s), release: release}
	last, err := lastVersion(db.parts.Live)
	if err != nil { // it takes an open database to mend that
		db.unversioned.Store(&err)
	}
	config := isolation.Config{Pipeline: db.parts.Pipeline, Snapshots: db.parts.Snapshots, Versions: versions{}, NoSync: !opt.SyncWrites}
	db.transactions = isolation.NewManager(config, last)
	return db
}

// checkVersioned refuses writes until the last version is known. If its shard was out of reach at Open, it looks again.
func (db *DB) checkVersioned() error {
	cause := db.unversioned.Load()
	if cause == nil {
		return nil
	}
	if !errors.Is(*cause, store.ErrUnavailable) {
		return fmt.Errorf("the last version cannot be read, so repair the store, and open the database again: %w", *cause)
	}
	err := db.transactions.Override(func() ([]backend.Op, uint64, error) {
		last, err := lastVersion(db.parts.Live)
		return nil, last, err
	})
	if err != nil {
		return fmt.Errorf("writes need the shard with the last version: %w", err)
	}
	db.unversioned.Store(nil)
	return nil
}

// Store returns the store beneath, for moves, Verify, Backup, the admin handler and
// metrics. Its values are encoded, so write only through the DB, and close only the DB.
func (db *DB) Store() *store.Store { return db.store }

// Opts returns the options that the database was opened with.
func (db *DB) Opts() Options { return db.opt }

// Close closes the database. It does not wait for transactions, which then fail. A second call does nothing.
func (db *DB) Close() (err error) {
	db.closeOnce.Do(func() { err = db.release() })
	return err
}

// IsClosed reports whether the database has been closed.
func (db *DB) IsClosed() bool { return db.parts.Usable(background) != nil }

// Sync makes every commit so far survive a power cut.
func (db *DB) Sync() error { return readError(db.store.Sync(background)) }

// MaxVersion returns the version of the last commit.
func (db *DB) MaxVersion() uint64 {
	txn := db.begin(false, isolation.Blind)
	defer txn.Discard()
	return txn.ReadTs()
}

// DropAll deletes every key. See [DB.DropPrefix].
func (db *DB) DropAll() error { return db.DropPrefix(nil) }

// DropPrefix deletes the keys that have any of the prefixes, all at once. Other reads and writes go on
// meanwhile. A transaction that is open still sees the keys, and does not conflict over them.
func (db *DB) DropPrefix(prefixes ...[]byte) error {
	if db.opt.ReadOnly {
		return ErrReadOnlyTxn
	}
	if err := db.checkVersioned(); err != nil {
		return err
	}
	var ops []backend.Op
	for _, prefix := range prefixes {
		if len(prefix) > store.MaxKeySize {
			continue
		}
		for _, ofPrograms := range []backend.Range{{End: reservedPrefix}, {Start: record.PrefixEnd(reservedPrefix)}} {
			if keys := record.Intersect(backend.Range{Start: prefix, End: record.PrefixEnd(prefix)}, ofPrograms); !record.Empty(keys) {
				ops = append(ops, record.RangeDelete(keys))
			}
		}
	}
	return writeError(db.transactions.Override(func() ([]backend.Op, uint64, error) { return ops, 0, nil }))
}

// RunValueLogGC returns [ErrNoRewrite], which ends the usual loop, since there is no value log.
// The room of deleted keys is used again. Compact, of [DB.Store], gives it back to the disk.
func (db *DB) RunValueLogGC(discardRatio float64) error {
	switch {
	case db.opt.InMemory:
		return ErrGCInMemoryMode
	case db.opt.ReadOnly:
		return ErrGCInReadOnlyMode
	case discardRatio <= 0 || discardRatio >= 1:
		return ErrInvalidRequest
	case db.IsClosed():
		return ErrRejected
	}
	return ErrNoRewrite
}

// Flatten does nothing, since there are no levels.
func (db *DB) Flatten(int) error { return readError(db.parts.Usable(background)) }

// VerifyChecksum checks every record. Verify, of [DB.Store], also says which are damaged.
func (db *DB) VerifyChecksum() error {
	_, err := db.store.Verify(background)
	if errors.Is(err, store.ErrClosed) {
		return ErrDBClosed
	}
	return err
}
