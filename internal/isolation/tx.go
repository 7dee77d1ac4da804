package isolation

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// A Mode says what a transaction conflicts with.
type Mode int

const (
	// Blind conflicts with nothing. It is also the mode of a transaction that only reads.
	Blind Mode = iota
	// Watching conflicts with a commit that has written a key that it has read.
	Watching
	// Strict also conflicts with any [Manager.Override].
	Strict
)

// A Tx is a transaction. Goroutines may share its reads, while none calls Add, Enqueue or End.
type Tx struct {
	manager  *Manager
	snapshot *read.Snapshot
	mode     Mode
	ended    bool

	since        uint64        // a version that the snapshot is certain to have
	version      atomic.Uint64 // the last that it has, or 0 until that is needed
	overrides    uint64        // the manager's count before the snapshot
	older, newer *Tx           // guarded by the watchers

	ops []backend.Op // in the order in which they came

	mu    sync.Mutex // guards the rest
	reads []fingerprint
	// own has the first indexed ops. It is made when the transaction first reads after a write.
	own     *pending.Table
	indexed int
}

// Begin begins a transaction in a zero Tx. Unless it fails, End or Enqueue must follow.
func (m *Manager) Begin(tx *Tx, mode Mode) (err error) {
	m.awaitAnnounced()
	tx.manager, tx.mode, tx.overrides = m, mode, m.overrides.Load()
	if mode == Blind {
		tx.since = m.settled.Load()
	} else {
		m.watchers.add(tx, &m.settled)
	}
	if tx.snapshot, err = m.config.Snapshots.Take(); err != nil {
		tx.End()
	}
	return err
}

// BeginWriteOnly begins a [Blind] transaction that will not read. The store keeps nothing for it, so it need not be ended.
func (m *Manager) BeginWriteOnly(tx *Tx) { tx.manager = m }

// Source returns the instant that the transaction reads, without its own writes.
func (tx *Tx) Source() *read.Source { return &tx.snapshot.Source }

// Version returns that of the last commit that the transaction sees. If that cannot be read, it may be too low.
func (tx *Tx) Version() uint64 {
	if tx.version.Load() == 0 && tx.snapshot != nil {
		if noted, err := tx.manager.config.Versions.Noted(tx.Source()); err == nil {
			tx.version.Store(noted)
		}
	}
	return max(tx.version.Load(), tx.since)
}

// Watch notes that the transaction has read a stored key.
func (tx *Tx) Watch(key []byte) {
	if tx.mode == Blind {
		return
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if n := len(tx.reads); n >= 1024 && n == cap(tx.reads) { // a key that is read again and again must not cost more
		tx.sortReads()
		tx.reads = slices.Grow(tx.reads, len(tx.reads))
	}
	tx.reads = append(tx.reads, fingerprintOf(key))
}

func (tx *Tx) sortReads() {
	slices.Sort(tx.reads)
	tx.reads = slices.Compact(tx.reads)
}

// Get returns the value of a stored key, which the caller owns, and when it expires. It watches
// the key, unless the transaction has written that. Such a write is returned even if it has expired.
func (tx *Tx) Get(key []byte) (value []byte, expires int64, err error) {
	if len(tx.ops) > 0 {
		tx.mu.Lock()
		stored, seq := tx.index().View(pending.Latest).Lookup(key)
		tx.mu.Unlock()
		if stored != nil {
			value, expires = record.Split(key, stored)
			return bytes.Clone(value), expires, nil
		} else if seq != 0 {
			return nil, 0, backend.ErrNotFound
		}
	}
	tx.Watch(key)
	return tx.snapshot.Get(background, key)
}

// Own returns the transaction's writes so far. Later ones do not change the view.
func (tx *Tx) Own() pending.View {
	if len(tx.ops) == 0 {
		return pending.View{}
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.index().Detach()
}

func (tx *Tx) index() *pending.Table {
	if tx.own == nil {
		tx.own = pending.New(0)
	}
	for _, op := range tx.ops[tx.indexed:] {
		tx.own.Overwrite(op)
	}
	tx.indexed = len(tx.ops)
	return tx.own
}

// Add takes a put or a delete, and keeps its bytes.
func (tx *Tx) Add(op backend.Op) {
	if tx.ops == nil {
		tx.ops = make([]backend.Op, 0, 2) // with room for the version's record
	}
	tx.ops = append(tx.ops, op)
}

// Enqueue ends the transaction, and gives its writes their place in the order of commits.
// It returns [write.ErrConflict] only once a transaction that begins would see the cause.
func (tx *Tx) Enqueue() (Commit, error) {
	defer tx.End()
	if len(tx.ops) == 0 {
		return Commit{}, nil
	}
	tx.sortReads()
	commit, err := tx.manager.enqueue(tx)
	if errors.Is(err, write.ErrConflict) {
		_ = commit.wait() // its own caller gets the error
		return Commit{}, err
	}
	return commit, err
}

// conflicts is called with the manager's turn.
func (tx *Tx) conflicts() bool {
	if tx.mode == Strict && tx.overrides != tx.manager.overrides.Load() {
		return true
	}
	if len(tx.reads) == 0 {
		return false
	}
	written := tx.manager.history.lastWrite(tx.reads, tx.since)
	return written > tx.since && written > tx.Version()
}

// End frees what the store keeps for the transaction. A second call does nothing.
func (tx *Tx) End() {
	if tx.ended {
		return
	}
	tx.ended, tx.ops, tx.own, tx.reads = true, nil, nil, nil
	if tx.mode != Blind {
		tx.manager.watchers.remove(tx)
	}
	if tx.snapshot != nil {
		tx.snapshot.Close()
	}
}
