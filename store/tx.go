package store

import (
	"context"

	"github.com/ringshard/ringshard/internal/txn"
)

// A Tx reads and writes keys inside [Store.Update] or [Store.View]. It is not safe
// for concurrent use.
type Tx struct {
	tx    *txn.Tx
	store *Store
}

// Update runs fn as a serializable transaction over any keys. Its writes are
// applied together, unless it returns an error or panics.
//
// Transactions run side by side. If another write changes a key that fn has read,
// fn runs again, four times at most; so it should change nothing outside tx that
// a rerun would not put right. It never sees an inconsistent state: a Get that
// would returns an error, which fn should return. It must not write to the store
// except through tx.
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) (err error) {
	defer s.observe("update", s.now(), &err)
	if err := s.writable(ctx); err != nil {
		return err
	}
	return s.transactions.Run(ctx, false, func(tx *txn.Tx) error { return fn(&Tx{tx, s}) })
}

// View is Update without writes: all that fn reads is from one instant.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) (err error) {
	defer s.observe("view", s.now(), &err)
	return s.transactions.Run(ctx, true, func(tx *txn.Tx) error { return fn(&Tx{tx, s}) })
}

// Get returns a key's value, as the transaction's own writes have left it, or [ErrNotFound].
func (tx *Tx) Get(key []byte) ([]byte, error) {
	stored, err := tx.store.encoder.Key(key)
	if err != nil {
		return nil, err
	}
	return tx.tx.Get(stored)
}

// Put sets a key's value.
func (tx *Tx) Put(key, value []byte) error { return tx.tx.Add(tx.store.encoder.Put(key, value)) }

// Delete removes a key, if it is there.
func (tx *Tx) Delete(key []byte) error { return tx.tx.Add(tx.store.encoder.Delete(key)) }
