package badger

import (
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/isolation"
	"github.com/ringshard/ringshard/store"
)

// A Txn is a transaction. It reads the database as it was when it began, and its own writes.
// It belongs to one goroutine at a time, unless it only reads. It holds up neither writers nor moves.
type Txn struct {
	db    *DB
	inner *isolation.Tx
	// cleanup ends inner if the program drops the transaction. So a method must keep the Txn alive while it uses inner.
	cleanup runtime.Cleanup
	// original keeps it alive for a program that uses a copy of the struct.
	original *Txn
	// unbegun is why it could not begin, as on a closed database. Every call returns that.
	unbegun error
	// failure is that of a read that had no way to return it.
	failure atomic.Pointer[readFailure]

	update, discarded bool
	used              usage
}

// NewTransaction begins a transaction, which may write if update is set and the database is
// not ReadOnly. The caller must end it with Commit or Discard. One that is dropped without
// either, which costs little in Badger, is discarded when the garbage collector finds it.
func (db *DB) NewTransaction(update bool) *Txn {
	txn := db.begin(update, db.mode())
	txn.cleanup, txn.original = runtime.AddCleanup(txn, endDropped, txn.inner), txn
	return txn
}

// endDropped takes a goroutine, since it may wait for locks, and the program's other cleanups should not.
func endDropped(inner *isolation.Tx) { go inner.End() }

// mode returns that of a program's transactions that may write.
func (db *DB) mode() isolation.Mode {
	if db.opt.DetectConflicts {
		return isolation.Watching
	}
	return isolation.Blind
}

func (db *DB) begin(update bool, mode isolation.Mode) *Txn {
	txn := &Txn{db: db, inner: new(isolation.Tx), update: update && !db.opt.ReadOnly}
	if !txn.update {
		mode = isolation.Blind
	}
	txn.unbegun = readError(db.transactions.Begin(txn.inner, mode))
	return txn
}

// beginBlind begins a transaction that only writes. It waits for no other, and need not be ended.
func (db *DB) beginBlind() *Txn {
	txn := &Txn{db: db, inner: new(isolation.Tx), update: !db.opt.ReadOnly, unbegun: readError(db.parts.Usable(background))}
	db.transactions.BeginWriteOnly(txn.inner)
	return txn
}

// View runs fn in a transaction that only reads, and returns its error.
func (db *DB) View(fn func(txn *Txn) error) error { return db.begin(false, isolation.Blind).run(fn) }

// Update runs fn once, and commits unless it returns an error or panics. It does not retry after [ErrConflict].
func (db *DB) Update(fn func(txn *Txn) error) error { return db.begin(true, db.mode()).run(fn) }

// updateUntilDone is Update for the package's own reads and writes of one key. It runs fn again after each conflict.
func (db *DB) updateUntilDone(fn func(txn *Txn) error) error {
	for {
		if err := db.begin(true, isolation.Strict).run(fn); !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

func (txn *Txn) run(fn func(txn *Txn) error) (err error) {
	if txn.unbegun != nil {
		return txn.unbegun
	}
	defer func() {
		txn.Discard()
		if failure := txn.failure.Load(); failure != nil {
			if cause := recover(); cause != nil && cause != any(failure) {
				panic(cause)
			}
			err = failure.cause
		}
	}()
	if err := fn(txn); err != nil || !txn.update {
		return err
	}
	return txn.Commit()
}

// A readFailure is what a method panics with if it cannot read, and has no error to return.
type readFailure struct{ cause error }

func (f *readFailure) Error() string { return "read the database: " + f.cause.Error() }

func (f *readFailure) Unwrap() error { return f.cause }

// fail follows a read whose caller would take the failure for the end of the keys, and go on as if the
// rest were absent. So it panics, and View and Update return the cause. Only a transaction or a
// database that has been closed is merely logged, since a program that is shutting down must be able to.
func (txn *Txn) fail(err error) {
	txn.failure.CompareAndSwap(nil, &readFailure{readError(err)})
	if cause := readError(err); errors.Is(cause, ErrDBClosed) || errors.Is(cause, ErrDiscardedTxn) {
		txn.db.opt.Errorf("ringshard: an iteration has ended early: %v", cause)
		return
	}
	panic(txn.failure.Load())
}

func (txn *Txn) usable() error {
	if txn.discarded {
		return ErrDiscardedTxn
	}
	return txn.unbegun
}

// Get returns the item of a key, or [ErrKeyNotFound].
func (txn *Txn) Get(key []byte) (*Item, error) {
	if len(key) == 0 {
		return nil, ErrEmptyKey
	}
	if err := txn.usable(); err != nil {
		return nil, err
	}
	if isReserved(key) || len(key) > store.MaxKeySize {
		return nil, ErrKeyNotFound
	}
	stored := record.Key(0, key)
	data, expires, err := txn.inner.Get(stored)
	if err != nil {
		return nil, readError(err)
	}
	item := &Item{txn: txn, key: record.UserKey(stored)}
	if err := item.parse(key, data, expires); err != nil {
		return nil, err
	}
	if item.IsDeletedOrExpired() {
		return nil, ErrKeyNotFound
	}
	return item, nil
}

// Set is SetEntry for a key and a value alone.
func (txn *Txn) Set(key, val []byte) error { return txn.SetEntry(&Entry{Key: key, Value: val}) }

// SetEntry writes a copy of an entry. After an error, such as [ErrTxnTooBig], the transaction can still commit its other writes.
func (txn *Txn) SetEntry(e *Entry) error {
	if err := txn.checkWrite(e.Key); err != nil {
		return err
	}
	c := content{value: e.Value, expiresAt: e.ExpiresAt, userMeta: e.UserMeta, discards: e.discards}
	op, err := c.put(&txn.db.parts.Encoder, e.Key)
	if err != nil {
		return err
	}
	return txn.add(op, len(e.Value))
}

// Delete deletes a key, whether it exists or not.
func (txn *Txn) Delete(key []byte) error {
	if err := txn.checkWrite(key); err != nil {
		return err
	}
	op, err := txn.db.parts.Encoder.Delete(key)
	if err != nil {
		return err
	}
	return txn.add(op, 0)
}

func (txn *Txn) checkWrite(key []byte) error {
	if !txn.update {
		return ErrReadOnlyTxn
	}
	if err := txn.usable(); err != nil {
		return err
	}
	if len(key) == 0 {
		return ErrEmptyKey
	}
	if isReserved(key) {
		return ErrInvalidKey
	}
	return txn.db.checkVersioned()
}

func (txn *Txn) add(op backend.Op, valueSize int) error {
	used, fits := txn.db.limits.add(txn.used, op, valueSize)
	if !fits {
		return ErrTxnTooBig
	}
	txn.inner.Add(op)
	txn.used = used
	return nil
}

// Commit ends the transaction, and stores all of its writes or none. It returns [ErrConflict] if
// it has written anything, and another has meanwhile committed a write to a key that it has read.
func (txn *Txn) Commit() error {
	commit, err := txn.enqueue()
	if err != nil {
		return err
	}
	return writeError(commit.Finish())
}

// CommitWith is Commit without the wait for the disk. It calls cb with the result, in
// another goroutine. Transactions that begin after it has returned see its writes.
func (txn *Txn) CommitWith(cb func(error)) {
	commit, err := txn.enqueue()
	commit.Announce()
	go func() {
		if err == nil {
			err = writeError(commit.Finish())
		}
		if cb != nil {
			cb(err)
		} else if err != nil {
			txn.db.opt.Errorf("ringshard: a commit without a callback has failed: %v", err)
		}
	}()
}

func (txn *Txn) enqueue() (none isolation.Commit, _ error) {
	defer txn.Discard()
	if failure := txn.failure.Load(); failure != nil {
		return none, failure.cause
	}
	if txn.discarded && txn.used.count > 0 {
		return none, fmt.Errorf("commit: %w", ErrDiscardedTxn)
	}
	commit, err := txn.inner.Enqueue()
	return commit, writeError(err)
}

// Discard ends the transaction without its writes. After Commit, or a second time, it does nothing.
func (txn *Txn) Discard() {
	if txn.discarded {
		return
	}
	txn.cleanup.Stop()
	txn.inner.End()
	txn.discarded = true
}

// ReadTs returns the version of the last commit that the transaction sees.
func (txn *Txn) ReadTs() uint64 {
	defer runtime.KeepAlive(txn)
	return txn.inner.Version()
}
