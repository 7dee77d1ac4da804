// Package isolation runs transactions as Badger does, for package store/badger. It differs from
// package txn in that a transaction reads one instant, so no read fails, and only its commit can.
//
// A transaction is a snapshot, its own writes, and the fingerprints of the keys that it has read.
// Commits take turns. Each one:
//
//  1. looks in the history (history.go) for a write to a key that it has read, by a commit that
//     its snapshot does not have. That is a conflict.
//  2. takes the next version, writes it into its records, and adds a record of the version itself.
//  3. joins the pipeline's queue, and adds its keys to the history.
//
// It waits for the journal after its turn, so commits share an append. The version's record is in the
// same frame as the commit, so a snapshot, a crash or a restore finds the two together.
//
// Writes that do not come through here, such as the sweeper's, conflict with nothing.
package isolation

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// background is the context of all calls, since Badger's API has none.
var background = context.Background()

// Versions says how records hold versions.
type Versions interface {
	// Stamp writes a version into a put.
	Stamp(put backend.Op, version uint64)
	// Note returns the op that records the version of the last commit.
	Note(version uint64) backend.Op
	// Noted reads that record.
	Noted(*read.Source) (uint64, error)
}

// Config is what a manager needs from its store, which is an ordered one.
type Config struct {
	Pipeline  *write.Pipeline
	Snapshots *read.Snapshots
	Versions  Versions
	// NoSync is [write.Write.NoSync] for every commit.
	NoSync bool
}

// A Manager runs the transactions of one store. It is safe for concurrent use.
type Manager struct {
	config Config
	// settled is a version up to which every commit has been published, or has failed.
	settled atomic.Uint64
	// awaited is a commit that new transactions must see, although it may not have been published yet.
	awaited atomic.Pointer[Commit]
	// overrides counts the calls of Override that have ended.
	overrides atomic.Uint64
	watchers  watchers

	turn    sync.Mutex // guards the rest
	last    Commit
	history history
}

// NewManager returns a manager that goes on from the version of the store's last commit.
func NewManager(config Config, last uint64) *Manager {
	m := &Manager{config: config, history: history{limit: historyLimit}}
	m.last = Commit{manager: m, version: last}
	m.settled.Store(last)
	return m
}

// A Commit has its place in the order of commits. The zero value is one without writes.
type Commit struct {
	manager *Manager
	queued  write.Queued
	version uint64
}

// Finish returns once the commit is published, or has failed. It must follow [Tx.Enqueue]
// at once, in any goroutine, since other commits may be waiting behind this one.
func (c Commit) Finish() error {
	c.queued.Send()
	return c.wait()
}

func (c Commit) wait() error {
	if c.manager == nil {
		return nil
	}
	err := c.queued.Group().Wait(background)
	for settled := &c.manager.settled; ; {
		if was := settled.Load(); was >= c.version || settled.CompareAndSwap(was, c.version) {
			return err
		}
	}
}

// Announce makes the transactions that begin from now on wait for the commit. It is
// for a caller who goes on without waiting, and expects to read what it has written.
func (c Commit) Announce() {
	for c.manager != nil {
		was := c.manager.awaited.Load()
		if (was != nil && was.version >= c.version) || c.manager.awaited.CompareAndSwap(was, &c) {
			return
		}
	}
}

func (m *Manager) awaitAnnounced() {
	if c := m.awaited.Load(); c != nil {
		_ = c.wait() // its own caller gets the error
		m.awaited.CompareAndSwap(c, nil)
	}
}

// enqueue takes the three steps. With a conflict it returns the last commit, which a retry needs to see.
func (m *Manager) enqueue(tx *Tx) (Commit, error) {
	m.turn.Lock()
	defer m.turn.Unlock()
	if tx.conflicts() {
		return m.last, write.ErrConflict
	}
	version := m.last.version + 1
	if version == 0 {
		return Commit{}, errors.New("the database has used up its versions: copy its keys into a new one")
	}
	for _, op := range tx.ops {
		if op.Value != nil {
			m.config.Versions.Stamp(op, version)
		}
	}
	if err := m.queue(tx.ops, version); err != nil {
		return Commit{}, err
	}
	m.history.forget(m.watchers.horizon(&m.settled))
	m.history.add(tx.ops, version)
	return m.last, nil
}

// queue makes ops the last commit. The caller has the turn.
func (m *Manager) queue(ops []backend.Op, version uint64) error {
	noted := append(ops, m.config.Versions.Note(version))
	queued, err := m.config.Pipeline.Join(background, &write.Write{Ops: noted, Noted: true, NoSync: m.config.NoSync})
	if errors.Is(err, backend.ErrNoSpace) && !addsRecords(ops) {
		// A full store still takes deletes. They leave no record with their version, so it may be given out again.
		queued, err = m.config.Pipeline.Join(background, &write.Write{Ops: ops, NoSync: m.config.NoSync})
	}
	if err == nil {
		m.last = Commit{m, queued, version}
	}
	return err
}

// Override commits ops that take no version of their own, and conflict only with a [Strict] transaction. All
// earlier commits are published while prepare runs, and no other is made. It returns the ops, and the highest version in them.
func (m *Manager) Override(prepare func() (ops []backend.Op, highest uint64, err error)) error {
	m.turn.Lock()
	defer m.turn.Unlock()
	_ = m.last.wait() // its own caller gets the error
	ops, highest, err := prepare()
	if err != nil || (len(ops) == 0 && highest <= m.last.version) {
		return err
	}
	if err := m.queue(ops, max(highest, m.last.version)); err != nil {
		return err
	}
	defer m.overrides.Add(1)
	return m.last.Finish()
}
