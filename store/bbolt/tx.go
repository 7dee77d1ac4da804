package bbolt

import (
	"bytes"
	"sync/atomic"

	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/internal/write"
)

// A Tx is a transaction. It, its buckets and its cursors belong to one goroutine at a time,
// unless it only reads. The bytes that they return stay valid, and must not be changed.
type Tx struct {
	// WriteFlag has no effect.
	WriteFlag int

	db      *DB     // nil once it has ended
	inner   *txn.Tx // nil in an image, which has no source either
	source  source
	names   *nameCache
	writes  *writes // nil if it only reads
	managed bool

	spoiled  atomic.Pointer[ReadError]
	cursors  atomic.Int64
	size     atomic.Int64 // 0 until it is asked for
	onCommit []func()
	// spareWindow is that of the last cursor to come to the end of its bucket.
	spareWindow atomic.Pointer[window]

	// Most transactions open one bucket, which then costs no allocation.
	root, first Bucket
	firstTaken  atomic.Bool
}

func (db *DB) newTx(inner *txn.Tx, managed bool) *Tx {
	tx := &Tx{db: db, inner: inner, source: source{inner.Below()}, managed: managed}
	tx.root = Bucket{FillPercent: DefaultFillPercent, tx: tx, id: rootID}
	return tx
}

func (db *DB) beginRead(managed bool) (*Tx, error) {
	if db.image != nil {
		return db.beginInImage(managed), nil
	}
	db.turn.catchUp()
	names := db.names.current.Load()
	inner, err := db.parts.Transactions.BeginRead(background)
	if err != nil {
		return nil, err
	}
	tx := db.newTx(inner, managed)
	if db.names.current.Load() == names {
		tx.names = names
	}
	db.stats.beginRead()
	return tx, nil
}

// call runs the function of a managed transaction. It returns a failed read, even one that fn has ignored.
func (tx *Tx) call(fn func(*Tx) error) (err error) {
	defer func() {
		failure := tx.spoiled.Load()
		if failure == nil {
			return
		}
		if cause := recover(); cause != nil && cause != any(failure) {
			panic(cause)
		}
		if err == nil {
			err = failure
		}
	}()
	return fn(tx)
}

// spoil notes a failed read, if err is one, and returns the transaction's first.
func (tx *Tx) spoil(err error) error {
	if err == nil {
		return nil
	}
	tx.spoiled.CompareAndSwap(nil, &ReadError{err})
	return tx.spoiled.Load()
}

// readable returns what a read of a transaction that has ended panics with.
func (tx *Tx) readable() error {
	if tx.db == nil {
		return &ReadError{ErrTxClosed}
	}
	return nil
}

func (tx *Tx) writable() error {
	switch {
	case tx.db == nil:
		return ErrTxClosed
	case tx.writes == nil:
		return ErrTxNotWritable
	}
	return nil
}

// lookup returns what a key leads to, as the transaction's own writes have left it.
func (tx *Tx) lookup(id bucketID, key []byte) (e entry, err error) {
	if err := tx.readable(); err != nil || len(key) == 0 || len(key) > MaxKeySize {
		return e, err
	}
	var data []byte
	var own uint64
	if tx.hasWritten() {
		w := &tx.db.writer
		w.scratch = id.appendStored(w.scratch[:0], key)
		data, own = tx.inner.Own().Lookup(w.scratch)
		data = ownValue(w.scratch, data)
	}
	if own == 0 {
		data, err = tx.source.get(id, key)
	}
	if data != nil && err == nil {
		if e, err = parseEntry(nil, data); err != nil {
			err = errForeign(id.stored(key))
		}
	}
	return e, tx.spoil(err)
}

// ownValue returns the value in one of the transaction's own writes, or nil for a delete.
// It is a copy, so that a caller who changes it cannot damage what is committed.
func ownValue(key, stored []byte) []byte {
	if stored == nil {
		return nil
	}
	value, _ := record.Split(key, stored)
	return bytes.Clone(value)
}

// Commit ends a writable transaction of [DB.Begin], and returns once its writes are
// durable. Like bbolt's, it panics inside Update or View.
func (tx *Tx) Commit() error {
	if tx.managed && tx.db != nil {
		panic("assertion failed: managed tx commit not allowed")
	}
	if err := tx.writable(); err != nil {
		return err
	}
	return tx.commit()
}

// Rollback ends a transaction of [DB.Begin] without its writes. A writable one may have
// read commits that were not synced yet, so it waits for those, and returns their failure.
// Like bbolt's, it panics inside Update or View.
func (tx *Tx) Rollback() error {
	if tx.db == nil {
		return ErrTxClosed
	}
	if tx.managed {
		panic("assertion failed: managed tx rollback not allowed")
	}
	return tx.rollback()
}

func (tx *Tx) rollback() error {
	db := tx.db
	var readFrom *write.Group
	if tx.inner != nil {
		readFrom = tx.inner.Rollback()
	}
	if tx.writes != nil {
		tx.endWrite(false)
		db.bucketStats.release(tx.writes.touched)
	} else {
		tx.db = nil
	}
	db.stats.end(tx)
	defer db.gate.RUnlock()
	return readFrom.Wait(background)
}

// OnCommit has fn called once the transaction is durable, and has ended.
func (tx *Tx) OnCommit(fn func()) { tx.onCommit = append(tx.onCommit, fn) }

// DB returns the database, or nil once the transaction has ended.
func (tx *Tx) DB() *DB { return tx.db }

// Writable reports whether the transaction was begun for writing.
func (tx *Tx) Writable() bool { return tx.writes != nil }

// ID returns the number of the last commit that a read-only transaction sees, or the
// number that a writable one will have. It is -1 once the transaction has ended.
func (tx *Tx) ID() int {
	switch {
	case tx == nil || tx.db == nil:
		return -1
	case tx.writes != nil:
		return int(tx.writes.counters.lastTx)
	case tx.db.image != nil:
		return tx.db.image.tx.ID()
	}
	c, err := tx.source.counters()
	return int(must(c.lastTx, tx.spoil(err)))
}

// Cursor returns a cursor over the top-level buckets. All its values are nil.
func (tx *Tx) Cursor() *Cursor { return tx.root.Cursor() }

// Bucket returns a top-level bucket, or nil if there is none of that name.
func (tx *Tx) Bucket(name []byte) *Bucket { return tx.root.Bucket(name) }

// CreateBucket is [Bucket.CreateBucket] at the top level.
func (tx *Tx) CreateBucket(name []byte) (*Bucket, error) { return tx.root.CreateBucket(name) }

// CreateBucketIfNotExists is [Bucket.CreateBucketIfNotExists] at the top level.
func (tx *Tx) CreateBucketIfNotExists(name []byte) (*Bucket, error) {
	return tx.root.CreateBucketIfNotExists(name)
}

// DeleteBucket is [Bucket.DeleteBucket] at the top level.
func (tx *Tx) DeleteBucket(name []byte) error { return tx.root.DeleteBucket(name) }

// MoveBucket is [Bucket.MoveBucket], where a nil src or dst means the top level.
func (tx *Tx) MoveBucket(child []byte, src, dst *Bucket) error {
	if src == nil {
		src = &tx.root
	}
	if dst == nil {
		dst = &tx.root
	}
	return src.MoveBucket(child, dst)
}

// ForEach calls fn with each top-level bucket in order, until it returns an error.
func (tx *Tx) ForEach(fn func(name []byte, b *Bucket) error) error {
	return tx.root.each(func(name []byte, e entry) error {
		b, err := tx.root.follow(name, e)
		if err != nil {
			return err
		}
		return fn(name, b)
	})
}
