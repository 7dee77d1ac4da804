// Package txn runs serializable transactions over the read and write paths.
//
// One that only reads is a snapshot. One that may write is optimistic. It keeps its writes
// to itself, and tells the pipeline of each key or range before it reads it. A write into
// one of those makes the transaction stale, and a stale one can neither read nor commit, so
// it never sees an inconsistent state. One that is not stale when its writes are queued has
// read exactly what it would read if it ran, all at once, then. Its writes go into one frame
// of the journal, so a crash keeps all or none.
//
// Queued writes count as done for a transaction, which lets those on one key share a sync.
// In return, it succeeds only once what it has read is durable.
//
// After three conflicts, [Manager.Update] gives a run priority: writes into what it has read
// wait for it. So the fourth run always ends.
package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// ErrOver refuses the use of a transaction that has ended.
var ErrOver = fmt.Errorf("%w: the transaction is over; use a Tx only inside its function, or before Commit and Rollback", backend.ErrClosed)

// A Manager runs the transactions of one store. It is safe for concurrent use.
type Manager struct {
	pipeline     *write.Pipeline
	reader       *read.Reader
	snapshots    *read.Snapshots
	priorityLock ctxmutex.Mutex // held by the one transaction that may hold writers up
}

// NewManager returns a manager.
func NewManager(pipeline *write.Pipeline, reader *read.Reader, snapshots *read.Snapshots) *Manager {
	return &Manager{pipeline, reader, snapshots, ctxmutex.New()}
}

// A Tx is a transaction. It is not safe for concurrent use.
type Tx struct {
	// NoSync, if it is set by the time of the commit, is that of [write.Write].
	NoSync bool

	manager *Manager
	ctx     context.Context
	over    bool
	refused error // why a write was not taken

	snapshot *read.Snapshot // if it only reads
	*readWrite
}

// readWrite is the state of a transaction that may write.
type readWrite struct {
	source    read.Source
	reads     write.ReadSet
	writes    *pending.Table // nil until there are any
	exclusive bool
	folder    folder // of an exclusive one
	stale     error  // what a read has failed with, since the read set was stale
}

// BeginRead begins a transaction that only reads.
func (m *Manager) BeginRead(ctx context.Context) (*Tx, error) {
	if err := m.reader.Usable(ctx); err != nil {
		return nil, err
	}
	snapshot, err := m.snapshots.Take()
	if err != nil {
		return nil, err
	}
	return &Tx{manager: m, ctx: ctx, snapshot: snapshot}, nil
}

// Begin begins an optimistic transaction.
func (m *Manager) Begin(ctx context.Context) *Tx {
	tx := &Tx{manager: m, ctx: ctx, readWrite: &readWrite{}}
	tx.source = read.Source{Reader: m.reader, Seq: pending.Latest, Time: m.reader.Now().UnixNano(), Validate: tx.validate}
	return tx
}

// BeginExclusive begins a transaction that needs no read set, since the caller lets nothing else
// write until Enqueue or Rollback. The store is an ordered one. It fails only if a group queued before it does.
func (m *Manager) BeginExclusive(ctx context.Context) *Tx {
	tx := m.Begin(ctx)
	tx.exclusive = true
	m.pipeline.Conflicts.WatchNothing(&tx.reads)
	return tx
}

func (tx *Tx) validate(seq uint64) error {
	tx.stale = tx.manager.pipeline.Conflicts.Validate(&tx.reads, seq)
	return tx.stale
}

// Update runs fn in a transaction, again after each conflict, and commits it.
func (m *Manager) Update(ctx context.Context, fn func(*Tx) error) error {
	const optimisticTries = 3
	for try := 0; ; try++ {
		if err := m.reader.Usable(ctx); err != nil {
			return err
		}
		tx := m.Begin(ctx)
		durable, err := tx.run(fn, try >= optimisticTries)
		if errors.Is(tx.stale, write.ErrConflict) {
			continue
		}
		// Even an error of fn's must come from what is durable.
		return cmp.Or(tx.stale, durable.Wait(ctx), err)
	}
}

// run calls fn and queues its writes.
func (tx *Tx) run(fn func(*Tx) error, priority bool) (durable *write.Group, err error) {
	m := tx.manager
	if priority {
		if err := m.priorityLock.Lock(tx.ctx); err != nil {
			return nil, err
		}
		defer m.priorityLock.Unlock()
		m.pipeline.Conflicts.Prioritize(&tx.reads)
	}
	defer func() {
		if tx.Rollback(); tx.stale != nil {
			_ = recover() // a panic over ErrConflict belongs to the discarded run
		}
	}()
	if err := fn(tx); err != nil {
		return tx.reads.After, err
	}
	return tx.Enqueue()
}

// Commit ends the transaction, and returns once its writes, and all that it has read, are durable.
func (tx *Tx) Commit() error {
	durable, err := tx.Enqueue()
	if err != nil {
		return err
	}
	return durable.Wait(tx.ctx)
}

// Enqueue is Commit without the wait. It returns the group to wait for, which may be nil.
func (tx *Tx) Enqueue() (durable *write.Group, err error) { return tx.EnqueueWith() }

// EnqueueWith is Enqueue with some more ops, for bookkeeping. They are left out if the store
// has no room for them, since a full one may still take a transaction that only deletes.
func (tx *Tx) EnqueueWith(optional ...backend.Op) (durable *write.Group, err error) {
	if tx.over {
		return nil, ErrOver
	}
	defer tx.Rollback()
	if tx.snapshot != nil {
		return nil, tx.refused
	}
	if err := cmp.Or(tx.stale, tx.refused); err != nil {
		return tx.reads.After, err
	}
	tx.folder.finish(tx)
	var ops []backend.Op
	own := tx.Own()
	for r := range own.Deleted.All() {
		ops = append(ops, record.RangeDelete(r))
	}
	if ops = append(ops, own.Ops()...); len(ops)+len(optional) == 0 {
		return tx.reads.After, nil
	}
	durable, err = tx.manager.pipeline.Enqueue(tx.ctx, &write.Write{Ops: append(ops, optional...), Reads: &tx.reads, NoSync: tx.NoSync})
	if len(optional) > 0 && errors.Is(err, backend.ErrNoSpace) {
		return tx.EnqueueWith()
	}
	if errors.Is(err, write.ErrConflict) {
		tx.stale = err
	}
	return durable, err
}

// Rollback ends the transaction, unless it is over. It returns the last group that the
// transaction has read from, which may be nil, and need not be durable yet.
func (tx *Tx) Rollback() *write.Group {
	if !tx.over {
		tx.over = true
		tx.Release()
	}
	if tx.snapshot != nil {
		return nil
	}
	return tx.reads.After
}

// Release frees what the store keeps for the transaction, which can then neither read nor
// commit. Unlike the other methods, it may be called from any goroutine.
func (tx *Tx) Release() {
	if tx.snapshot != nil {
		tx.snapshot.Close()
	} else {
		tx.manager.pipeline.Conflicts.Forget(&tx.reads)
	}
}
