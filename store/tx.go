package store

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/ringshard/ringshard/internal/txn"
)

// A Tx is a transaction: that of [Store.Update] or [Store.View], or one that
// [Store.Begin] has returned. It is not safe for concurrent use.
type Tx struct {
	tx    *txn.Tx
	store *Store
	// unwatch stops waiting for the context of Begin. It is nil in Update and View.
	unwatch func() bool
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
	if err := s.writable(ctx); err != nil {
		return err
	}
	return s.transactions.Update(ctx, func(tx *txn.Tx) error { return fn(&Tx{tx: tx, store: s}) })
}

// View runs fn once, on a [Snapshot]. It holds no lock, so fn may use the store in any way.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) (err error) {
	defer s.observe("view", s.now(), &err)
	tx, err := s.transactions.BeginRead(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := fn(&Tx{tx: tx, store: s}); err != nil {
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
		tx, err = s.transactions.BeginRead(ctx)
	} else if err = s.writable(ctx); err == nil {
		tx = s.transactions.Begin(ctx)
	}
	if err != nil {
		return nil, err
	}
	return &Tx{tx, s, context.AfterFunc(ctx, tx.Release)}, nil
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
	return tx.tx.Commit()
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
	stored, err := tx.store.encoder.Key(key)
	if err != nil {
		return nil, err
	}
	value, _, err := tx.tx.Get(stored)
	return value, err
}

// Scan returns the entries in a range, as the transaction's own writes have left them when
// the loop begins. The loop's body may write through tx. After an error the scan ends.
//
// In a writable transaction, any other write into the range is a conflict, even if the scan
// found nothing. A loop in key order that ends early has read only up to its last key.
func (tx *Tx) Scan(r Range) iter.Seq2[Entry, error] { return tx.store.scan(r, tx.tx.Scan).entries }

// Put sets a key's value, and clears any time to live.
func (tx *Tx) Put(key, value []byte) error { return tx.tx.Add(tx.store.encoder.Put(key, value)) }

// PutTTL sets a key's value for a time to live, which counts from this call. See [Store.PutTTL].
func (tx *Tx) PutTTL(key, value []byte, ttl time.Duration) error {
	return tx.tx.Add(tx.store.encoder.PutTTL(key, value, ttl))
}

// Delete removes a key, if it is there.
func (tx *Tx) Delete(key []byte) error { return tx.tx.Add(tx.store.encoder.Delete(key)) }

// DeleteRange removes the keys in a range, and does not count as a read of it. See [Store.DeleteRange].
func (tx *Tx) DeleteRange(r Range) error { return tx.tx.Add(tx.store.rangeDelete(r)) }
