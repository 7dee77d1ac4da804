package bbolt

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/store"
)

// writes is the state of a writable transaction.
type writes struct {
	counters counters    // as its commit will leave them
	begun    bool        // whether it has written anything
	added    int64       // the bytes that it has put
	parents  parentCount // how many more there are after it
	// removedName means that it has deleted or moved a bucket.
	removedName bool
	// tooLarge means that a write has been refused for the size of the transaction.
	tooLarge bool
	// touched lists the buckets that it has written to, and those that they are nested in.
	touched []bucketID
	// strays are buckets that it has written to after deleting them.
	strays map[*Bucket]bool
	// took is how long its commit took, once that has succeeded.
	took time.Duration
}

// beginWrite is called with the writer's lock.
func (db *DB) beginWrite(managed bool) (*Tx, error) {
	w := &db.writer
	tx := db.newTx(db.parts.Transactions.BeginExclusive(background), managed)
	if !managed {
		// When an earlier commit fails, as on a full disk, reads would panic with nothing to
		// recover them. So these go on, and it is Commit or Rollback that returns the failure.
		unchecked := *tx.source.Source
		unchecked.Validate, tx.source.Source = nil, &unchecked
	}
	err := w.prepare(tx.source)
	if err == nil {
		tx.root.state, err = w.state(rootID, tx.source)
	}
	if err != nil {
		tx.inner.Rollback()
		return nil, err
	}
	tx.names, tx.writes = w.names, &writes{counters: w.counters}
	tx.writes.counters.lastTx++
	db.turn.begin(w.last)
	return tx, nil
}

func (tx *Tx) hasWritten() bool { return tx.writes != nil && tx.writes.begun }

// A payload is the value of a record.
type payload interface{ appendTo([]byte) []byte }

// encode returns the op that stores a record, or bbolt's error if the shards do not take its size.
func encode[P payload](db *DB, id bucketID, key []byte, value P) (backend.Op, error) {
	w, size := &db.writer, id.prefixSize()+len(key)
	data := value.appendTo(id.appendKey(w.scratch[:0], key))
	if cap(data) <= 64<<10 {
		w.scratch = data
	}
	op, err := db.parts.Encoder.Put(data[:size], data[size:])
	if err == nil {
		return op, nil
	}
	if maxKey, _ := write.UserLimits(db.parts.Encoder.Limits()); size > maxKey {
		return op, ErrKeyTooLarge
	}
	return op, ErrValueTooLarge
}

// add takes one write to a bucket. It fails only if the transaction has grown too large to commit.
func (b *Bucket) add(op backend.Op, err error) error {
	b.tx.db.bucketStats.touch(b)
	w := b.tx.writes
	if w.begun = true; b.state.deleted {
		if w.strays == nil {
			w.strays = map[*Bucket]bool{}
		}
		w.strays[b] = true
	}
	return b.tx.add(op, err)
}

var errTxTooLarge = fmt.Errorf("%w: a transaction may write %d MiB, and this one can only be rolled back; "+
	"split its writes among several calls of Update", store.ErrTooLarge, store.MaxBatchSize>>20)

// add replaces the store's advice on a transaction that is too large, which names a call that this package lacks.
func (tx *Tx) add(op backend.Op, unfit error) error {
	err := tx.inner.Add(op, unfit)
	if err != nil && unfit == nil && errors.Is(err, store.ErrTooLarge) {
		tx.writes.tooLarge = true
		return errTxTooLarge
	}
	return err
}

func (tx *Tx) commit() error {
	db, start := tx.db, time.Now()
	notes, err := tx.prepareCommit()
	if err != nil {
		return cmp.Or(tx.rollback(), err)
	}
	if tx.writes.begun {
		db.place.NoteWrite()
	}
	if tx.writes.removedName {
		db.names.suspend()
	}
	tx.inner.NoSync = db.NoSync
	group, err := tx.inner.EnqueueWith(notes...)
	if err == nil {
		db.writer.last = cmp.Or(group, db.writer.last)
	}
	tx.endWrite(err == nil)
	if err = cmp.Or(err, group.Wait(background)); err == nil {
		tx.writes.took = max(time.Since(start), 1)
	}
	if tx.writes.removedName {
		db.names.resume()
	}
	db.bucketStats.release(tx.writes.touched)
	db.stats.end(tx)
	db.gate.RUnlock()
	if err != nil {
		return err
	}
	for _, fn := range tx.onCommit {
		fn()
	}
	return nil
}

// prepareCommit returns the ops that a full disk may do without, unless the transaction may not commit.
func (tx *Tx) prepareCommit() (notes []backend.Op, err error) {
	if failure := tx.spoiled.Load(); failure != nil {
		return nil, failure
	}
	if tx.writes.tooLarge {
		return nil, errTxTooLarge
	}
	// As in bbolt, what is written to a deleted bucket goes with it.
	for b := range tx.writes.strays {
		if err := b.drop(); err != nil {
			return nil, err
		}
	}
	if err := tx.db.writer.reserve(tx.db.store, tx.writes.added, int64(tx.db.MaxSize)); err != nil {
		return nil, err
	}
	if notes, err = tx.noteParents(); err != nil {
		return nil, err
	}
	op, err := encode(tx.db, systemID, countersKey, tx.writes.counters)
	return append(notes, op), err
}

// endWrite hands the writer's state to the next transaction.
func (tx *Tx) endWrite(queued bool) {
	tx.db.turn.end()
	w := &tx.db.writer
	if queued {
		w.counters = tx.writes.counters
	} else if tx.writes.begun {
		w.forget()
	}
	tx.db, tx.inner, tx.source = nil, nil, source{} // a cached handle must not keep the writes in memory
	tx.spareWindow.Store(nil)
	w.Unlock()
}
