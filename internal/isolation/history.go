package isolation

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// historyLimit is how many writes are remembered at most, in 16 bytes each.
// It bounds what a transaction that is never ended costs.
const historyLimit = 4 << 20

// A fingerprint stands for a stored key. Two keys that share one can only cause a needless conflict.
type fingerprint uint64

func fingerprintOf(key []byte) fingerprint { return fingerprint(xxhash.Sum64(key)) }

type pastWrite struct {
	key     fingerprint
	version uint64
}

// A history is the writes that some transaction may not see, oldest first.
type history struct {
	writes []pastWrite
	limit  int
	// lost is the highest version of a write that was dropped to keep the limit.
	lost uint64
}

func (h *history) add(ops []backend.Op, version uint64) {
	for _, op := range ops {
		h.writes = append(h.writes, pastWrite{fingerprintOf(op.Key), version})
	}
	if excess := len(h.writes) - h.limit; excess > 0 {
		h.lost, h.writes = h.writes[excess-1].version, h.writes[excess:]
	}
}

// forget drops the writes up to a version.
func (h *history) forget(version uint64) {
	for len(h.writes) > 0 && h.writes[0].version <= version {
		h.writes = h.writes[1:]
	}
}

// lastWrite returns the highest version at which one of some sorted keys may have been
// written. If that is not above since, it may return any version that is not.
func (h *history) lastWrite(keys []fingerprint, since uint64) uint64 {
	for i := len(h.writes) - 1; i >= 0 && h.writes[i].version > since; i-- {
		if _, found := slices.BinarySearch(keys, h.writes[i].key); found {
			return h.writes[i].version
		}
	}
	return h.lost
}

func addsRecords(ops []backend.Op) bool {
	return slices.ContainsFunc(ops, func(op backend.Op) bool { return op.Value != nil && !record.IsRangeDelete(op) })
}

// watchers lists the open transactions that can conflict, oldest first. It is safe for concurrent use.
type watchers struct {
	mu             sync.Mutex
	oldest, newest *Tx
}

// add sets the version that a transaction is certain to see. It reads that under the lock, so horizon never passes it.
func (w *watchers) add(tx *Tx, settled *atomic.Uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	tx.since, tx.older = settled.Load(), w.newest
	if w.newest == nil {
		w.oldest = tx
	} else {
		w.newest.newer = tx
	}
	w.newest = tx
}

func (w *watchers) remove(tx *Tx) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if tx.older == nil {
		w.oldest = tx.newer
	} else {
		tx.older.newer = tx.newer
	}
	if tx.newer == nil {
		w.newest = tx.older
	} else {
		tx.newer.older = tx.older
	}
	tx.older, tx.newer = nil, nil
}

// horizon returns a version that every open or later transaction sees.
func (w *watchers) horizon(settled *atomic.Uint64) uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.oldest != nil {
		return w.oldest.since
	}
	return settled.Load()
}
