package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
)

var (
	errConflict = errors.New("the transaction met a concurrent write, and will run again")
	errTxOver   = fmt.Errorf("%w: the transaction is over; use a Tx only inside its function", ErrClosed)
)

// A Tx reads and writes keys inside [Store.Update] or [Store.View]. It is not safe
// for concurrent use.
type Tx struct {
	core     *core
	ctx      context.Context
	readOnly bool
	over     bool
	ops      []backend.Op
	written  map[string]int // indexes ops
	size     int64
	refused  error  // why a write was not taken
	retry    bool   // a read has failed with errConflict
	after    *group // the last group that a read took a value from

	// Guarded by core.mu.
	read  []string
	stale bool // a key that it read has been written since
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
	return s.transact(ctx, false, fn)
}

// View is Update without writes: all that fn reads is from one instant.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) (err error) {
	defer s.observe("view", s.now(), &err)
	return s.transact(ctx, true, fn)
}

func (c *core) transact(ctx context.Context, readOnly bool, fn func(*Tx) error) error {
	const optimisticTries = 3
	for try := 0; ; try++ {
		if err := c.usable(ctx); err != nil {
			return err
		}
		tx := &Tx{core: c, ctx: ctx, readOnly: readOnly}
		own, err := tx.run(fn, try >= optimisticTries)
		switch {
		case tx.retry:
			continue
		case own != nil:
			return own.wait(ctx)
		case tx.after != nil: // it wrote nothing, but what it saw must be durable
			if failure := tx.after.wait(ctx); failure != nil {
				return failure
			}
		}
		return err
	}
}

// run calls fn and queues its writes. A favoured run cannot meet a conflict,
// since writes to the keys that it reads wait for it.
func (tx *Tx) run(fn func(*Tx) error, favoured bool) (own *group, err error) {
	c := tx.core
	if favoured {
		if err := c.favour.Lock(tx.ctx); err != nil {
			return nil, err
		}
		defer c.favour.Unlock()
		c.mu.Lock()
		c.readers.favour(tx)
		c.mu.Unlock()
	}
	defer func() {
		if tx.over = true; tx.retry {
			_ = recover() // a panic over errConflict belongs to the discarded run
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.readers.forget(tx)
	}()
	if err = fn(tx); err == nil {
		err = tx.refused
	}
	if err != nil || tx.retry || len(tx.ops) == 0 {
		return nil, err
	}
	own, err = c.enqueue(tx.ctx, &write{ops: tx.ops, tx: tx})
	tx.retry = errors.Is(err, errConflict)
	return own, err
}

// Get returns a key's value, as the transaction's own writes have left it, or [ErrNotFound].
func (tx *Tx) Get(key []byte) ([]byte, error) {
	if tx.over {
		return nil, errTxOver
	}
	stored, err := tx.core.storedKey(key)
	if err != nil {
		return nil, err
	}
	return tx.get(stored)
}

func (tx *Tx) get(key []byte) ([]byte, error) {
	if i, own := tx.written[string(key)]; own {
		return ownedValue(tx.ops[i].Value)
	}
	if err := tooLargeBatch(tx.size); err != nil {
		return nil, err
	}
	// Queued writes count as done. That lets transactions on one key share a sync.
	c := tx.core
	c.mu.Lock()
	if c.readers.watch(tx, key) {
		tx.size += pending.Size(backend.Op{Key: key})
	}
	value, from := c.queued(key)
	c.mu.Unlock()
	var err error
	if from == nil {
		value, err = c.get(tx.ctx, key)
	} else {
		value, err = ownedValue(value)
		if tx.after == nil || from.number > tx.after.number {
			tx.after = from
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if tx.retry = tx.stale; tx.retry {
		return nil, errConflict
	}
	return value, err
}

// Put sets a key's value.
func (tx *Tx) Put(key, value []byte) error { return tx.add(tx.core.putOp(key, value)) }

// Delete removes a key, if it is there.
func (tx *Tx) Delete(key []byte) error { return tx.add(tx.core.deleteOp(key)) }

// add remembers a refusal, so that a transaction cannot commit without one of its writes.
func (tx *Tx) add(op backend.Op, err error) error {
	i, again := tx.written[string(op.Key)]
	size := tx.size + pending.Size(op)
	if again {
		size -= pending.Size(tx.ops[i])
	}
	switch {
	case tx.over:
		return errTxOver
	case tx.readOnly:
		err = fmt.Errorf("%w: use Update to write", ErrReadOnly)
	case err == nil:
		err = tooLargeBatch(size)
	}
	if err != nil {
		tx.refused = err
		return err
	}
	if tx.size = size; again {
		tx.ops[i] = op
		return nil
	}
	if tx.written == nil {
		tx.written = map[string]int{}
	}
	tx.written[string(op.Key)], tx.ops = len(tx.ops), append(tx.ops, op)
	return nil
}
