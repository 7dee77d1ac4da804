// Package txn runs serializable transactions over the read and write paths.
//
// A transaction is optimistic. It keeps its writes to itself, and tells the pipeline of
// each key before it reads it. A write to such a key makes the transaction stale, and a
// stale one can neither read nor commit, so it never sees an inconsistent state. One that
// is not stale when its writes are queued has read exactly what it would read if it ran, all
// at once, then. Its writes go into one frame of the journal, so a crash keeps all or none.
//
// Queued writes count as done for a transaction, which lets those on one key share a sync.
// In return, it succeeds only once what it has read is durable.
//
// After three conflicts, a run takes priority: writes to what it has read wait for it.
package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// ErrOver refuses the use of a transaction that has ended.
var ErrOver = fmt.Errorf("%w: the transaction is over; use a Tx only inside its function", backend.ErrClosed)

// A Manager runs the transactions of one store. It is safe for concurrent use.
type Manager struct {
	pipeline     *write.Pipeline
	reader       *read.Reader
	priorityLock ctxmutex.Mutex // held by the one transaction that may hold writers up
}

// NewManager returns a manager.
func NewManager(pipeline *write.Pipeline, reader *read.Reader) *Manager {
	return &Manager{pipeline, reader, ctxmutex.New()}
}

// A Tx is one run of a transaction. It is not safe for concurrent use.
type Tx struct {
	manager  *Manager
	ctx      context.Context
	readOnly bool
	over     bool
	reads    write.ReadSet
	ops      []backend.Op
	written  map[string]int // indexes ops
	size     int64          // of ops
	refused  error          // why a write was not taken
	retry    bool           // it has met a conflict
}

// Run calls fn until its writes are committed, or it fails for another reason than a conflict.
func (m *Manager) Run(ctx context.Context, readOnly bool, fn func(*Tx) error) error {
	const optimisticTries = 3
	for try := 0; ; try++ {
		if err := m.reader.Usable(ctx); err != nil {
			return err
		}
		tx := &Tx{manager: m, ctx: ctx, readOnly: readOnly}
		own, err := tx.run(fn, try >= optimisticTries)
		switch {
		case tx.retry:
			continue
		case own != nil:
			return own.Wait(ctx)
		case tx.reads.After != nil: // it wrote nothing, but what it saw must be durable
			return cmp.Or(tx.reads.After.Wait(ctx), err)
		}
		return err
	}
}

// run calls fn and queues its writes.
func (tx *Tx) run(fn func(*Tx) error, priority bool) (own *write.Group, err error) {
	m := tx.manager
	if priority {
		if err := m.priorityLock.Lock(tx.ctx); err != nil {
			return nil, err
		}
		defer m.priorityLock.Unlock()
		m.pipeline.Prioritize(&tx.reads)
	}
	defer func() {
		if tx.over = true; tx.retry {
			_ = recover() // a panic over ErrConflict belongs to the discarded run
		}
		m.pipeline.Forget(&tx.reads)
	}()
	if err = fn(tx); err == nil {
		err = tx.refused
	}
	if err != nil || tx.retry || len(tx.ops) == 0 {
		return nil, err
	}
	own, err = m.pipeline.Enqueue(tx.ctx, &write.Write{Ops: tx.ops, Reads: &tx.reads})
	tx.retry = errors.Is(err, write.ErrConflict)
	return own, err
}

// Get returns the user's value for a stored key, as the transaction's own writes have left it.
func (tx *Tx) Get(key []byte) (value []byte, err error) {
	if tx.over {
		return nil, ErrOver
	}
	if i, own := tx.written[string(key)]; own {
		return read.OwnedValue(tx.ops[i].Value)
	}
	if err := write.CheckBatchSize(tx.size + tx.reads.Size); err != nil {
		return nil, err
	}
	m := tx.manager
	if stored, queued := m.pipeline.Watch(&tx.reads, key); queued {
		value, err = read.OwnedValue(stored)
	} else {
		value, err = m.reader.Get(tx.ctx, key)
	}
	if tx.retry = m.pipeline.Stale(&tx.reads); tx.retry {
		return nil, write.ErrConflict
	}
	return value, err
}

// Add takes an op, or the error that refused it. It remembers a refusal, so that a
// transaction cannot commit without one of its writes.
func (tx *Tx) Add(op backend.Op, err error) error {
	i, again := tx.written[string(op.Key)]
	size := tx.size + pending.Size(op)
	if again {
		size -= pending.Size(tx.ops[i])
	}
	switch {
	case tx.over:
		return ErrOver
	case tx.readOnly:
		err = fmt.Errorf("%w: use Update to write", backend.ErrReadOnly)
	case err == nil:
		err = write.CheckBatchSize(size + tx.reads.Size)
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
