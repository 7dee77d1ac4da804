package bbolt

import (
	"errors"
	"sync"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/store"
)

// A writer is the lock that lets one writable transaction run at a time, and what each
// leaves to the next, so that the usual one reads nothing from the store.
//
// A transaction gives the lock up when its writes are queued, and waits for their sync
// without it. The next one reads the queued writes, and joins the same sync. If that fails,
// the pipeline fails every transaction that began after the writes were queued and before
// the failure, and the first one after the failure finds it in last.
type writer struct {
	sync.Mutex
	last *write.Group // of the latest commit

	// These are the database with all queued writes, and with those of the running
	// transaction. So they are forgotten when either is taken back.
	counters counters // zero until they are read
	names    *nameCache
	buckets  map[bucketID]*bucketState

	size    int64 // at least the bytes in the store, or 0 until it is measured
	scratch []byte
}

// bucketState is what the writer knows of one bucket.
type bucketState struct {
	head
	deleted bool
	handle  *Bucket // the running transaction's, or an earlier one's
}

// prepare follows the start of a transaction.
func (w *writer) prepare(from source) error {
	if w.last.Failed() {
		w.last, w.counters = nil, counters{}
		w.forget()
	}
	if w.buckets == nil || len(w.buckets) > maxCached {
		w.forget()
	}
	if w.counters != (counters{}) {
		return nil
	}
	stored, err := from.counters()
	if err != nil {
		return err
	}
	// After a salvage the counters may be old, and a bucket's ID must not be given out twice.
	last, err := from.first(backend.Range{Start: (stored.lastBucket + 1).stored(nil), End: allBuckets, Reverse: true})
	if err != nil && !errors.Is(err, store.ErrCorrupt) { // damage nearby must not stop every write
		return err
	}
	highest, _ := bucketOf(last)
	w.counters = counters{stored.lastTx, max(stored.lastBucket, highest)}
	return nil
}

func (w *writer) forget() {
	w.names, w.buckets = new(nameCache), map[bucketID]*bucketState{}
}

func (w *writer) state(id bucketID, from source) (*bucketState, error) {
	if known := w.buckets[id]; known != nil {
		return known, nil
	}
	h, err := from.head(id)
	if err != nil {
		return nil, err
	}
	w.buckets[id] = &bucketState{head: h}
	return w.buckets[id], nil
}

// reserve refuses a transaction that puts so many bytes that the store could pass a limit.
// Measuring is slow, so it takes each put for growth until that adds up to the limit.
func (w *writer) reserve(s *store.Store, added, limit int64) error {
	if w.size > 0 {
		w.size += added
	}
	if limit <= 0 || added == 0 || (w.size > 0 && w.size <= limit) {
		return nil
	}
	if err := w.last.Wait(background); err != nil {
		return err
	}
	stats, err := s.Stats(background)
	if err != nil {
		return err
	}
	if w.size = stats.Bytes + added; w.size > limit {
		return bolterrors.ErrMaxSizeReached
	}
	return nil
}
