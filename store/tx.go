package store

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/txn"
)

// A Tx is a transaction: that of [Store.Update] or [Store.View], or one that
// [Store.Begin] has returned. It is not safe for concurrent use.
type Tx struct {
	tx    *txn.Tx
	store *Store
	// unwatch stops waiting for the context of Begin. It is nil in Update and View.
	unwatch func() bool
	// failed is set once a call has returned an error other than ErrNotFound.
	failed bool
	// conflicted is set once the transaction has been counted as a conflict.
	conflicted bool
}

// note remembers how one of the transaction's calls has ended, and returns its error.
func (tx *Tx) note(err error) error {
	if err == nil || errors.Is(err, ErrNotFound) {
		return err
	}
	tx.failed = true
	if errors.Is(err, ErrConflict) {
		tx.countConflict()
	}
	return err
}

func (tx *Tx) countConflict() {
	if !tx.conflicted {
		tx.conflicted = true
		tx.store.conflicts.Add(1)
	}
}

// call runs the caller's function, and marks an error that is the caller's own. After a
// failure in the transaction any error may stem from that, however it has been reworded.
func (tx *Tx) call(fn func(*Tx) error) error {
	err := fn(tx)
	if err != nil && !tx.failed {
		return &txn.Declined{Err: err}
	}
	return err
}

// Update runs fn as a serializable transaction over any keys. Its writes are
// applied together, unless it returns an error or panics.
//
// Transactions run side by side. If another write changes a key that fn has read, or
// falls in a range that it has scanned, fn runs again, four times at most; so it should
// change nothing outside tx that a rerun would not put right. It never sees an
// inconsistent state: a read that would returns [ErrConflict], which fn should return.
// It must not write to the store except through tx.
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) (err error) {
	defer s.observe("update", s.now(), &err)
	if err := s.core.Writable(ctx); err != nil {
		return err
	}
	var run *Tx
	return s.core.Transactions.Update(ctx, func(tx *txn.Tx) error {
		if run != nil {
			run.countConflict()
		}
		run = &Tx{tx: tx, store: s}
		return run.call(fn)
	})
}

// View runs fn once, on a [Snapshot]. It holds no lock, so fn may use the store in any way.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) (err error) {
	defer s.observe("view", s.now(), &err)
	tx, err := s.core.Transactions.BeginRead(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := (&Tx{tx: tx, store: s}).call(fn); err != nil {
		return err
	}
	return tx.Commit()
}

// Begin begins a transaction, which the caller must end with Commit or Rollback. If ctx
// is done before that, it is rolled back.
//
// One that is not writable reads a [Snapshot]. A writable one is like one run of
// [Store.Update]: it holds nothing up, and once another write has changed what it has
// read, its reads return [ErrConflict], and so does Commit if there is anything to write.
func (s *Store) Begin(ctx context.Context, writable bool) (_ *Tx, err error) {
	var tx *txn.Tx
	if !writable {
		tx, err = s.core.Transactions.BeginRead(ctx)
	} else if err = s.core.Writable(ctx); err == nil {
		tx = s.core.Transactions.Begin(ctx)
	}
	if err != nil {
		return nil, err
	}
	return &Tx{tx: tx, store: s, unwatch: context.AfterFunc(ctx, tx.Release)}, nil
}

var errManaged = errors.New("a transaction of Update or View ends with its function: return nil to commit, or an error to roll back")

// Commit ends a transaction of Begin, and applies its writes together and durably. After
// [ErrConflict] nothing is written, and the caller may begin again.
func (tx *Tx) Commit() (err error) {
	if tx.unwatch == nil {
		return errManaged
	}
	defer tx.store.observe("update", tx.store.now(), &err)
	tx.unwatch()
	return tx.note(tx.tx.Commit())
}

// Rollback ends a transaction of Begin without its writes. After Commit or another
// Rollback it does nothing and returns nil, so it can be deferred.
func (tx *Tx) Rollback() error {
	if tx.unwatch == nil {
		return errManaged
	}
	tx.unwatch()
	tx.tx.Rollback()
	return nil
}

// Get returns a key's value, as the transaction's own writes have left it, or [ErrNotFound].
func (tx *Tx) Get(key []byte) ([]byte, error) {
	item, err := tx.GetItem(key)
	return item.Value, err
}

// GetItem is [Tx.Get] that also says when the key expires.
func (tx *Tx) GetItem(key []byte) (Item, error) {
	stored, err := tx.store.core.Encoder.Key(key)
	if err != nil {
		return Item{}, tx.note(err)
	}
	value, expires, err := tx.tx.Get(stored)
	if err != nil {
		return Item{}, tx.note(err)
	}
	return itemOf(record.UserKey(stored), value, expires), nil
}

// Scan returns the entries in a range, as the transaction's own writes have left them when
// the loop begins. The loop's body may write through tx. After an error the scan ends.
//
// In a writable transaction, any other write into the range is a conflict, even if the scan
// found nothing. A loop in key order that ends early has read only up to its last key.
func (tx *Tx) Scan(r Range) iter.Seq2[Entry, error] { return tx.store.scan(r, tx.scan).entries }

// ScanItems is [Tx.Scan] that also says when each key expires.
func (tx *Tx) ScanItems(r Range) iter.Seq2[Item, error] { return tx.store.scan(r, tx.scan).items }

func (tx *Tx) scan(selection read.Selection, visit func(read.Item) bool) error {
	return tx.note(tx.tx.Scan(selection, visit))
}

// add takes a write, or the error that has refused it.
func (tx *Tx) add(op backend.Op, err error) error { return tx.note(tx.tx.Add(op, err)) }

// Put sets a key's value, and clears any time to live.
func (tx *Tx) Put(key, value []byte) error { return tx.add(tx.store.core.Encoder.Put(key, value)) }

// PutTTL sets a key's value for a time to live, which counts from this call. See [Store.PutTTL].
func (tx *Tx) PutTTL(key, value []byte, ttl time.Duration) error {
	return tx.add(tx.store.core.Encoder.PutTTL(key, value, ttl))
}

// PutItem sets a key's value and the time at which it expires, which is zero for never. So
// an item from [Tx.GetItem] keeps its time. A time that has passed hides the key at once;
// one outside 1970 to April 2262 is refused.
func (tx *Tx) PutItem(item Item) error { return tx.add(tx.store.itemPut(item)) }

// Delete removes a key, if it is there.
func (tx *Tx) Delete(key []byte) error { return tx.add(tx.store.core.Encoder.Delete(key)) }

// DeleteRange removes the keys in a range, and does not count as a read of it. See [Store.DeleteRange].
func (tx *Tx) DeleteRange(r Range) error { return tx.add(tx.store.rangeDelete(r)) }
