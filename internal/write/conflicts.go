package write

import (
	"cmp"
	"errors"
	"iter"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// ErrConflict refuses a transaction that has read what another write has since changed.
var ErrConflict = errors.New("the transaction conflicts with a concurrent write, and must run again")

// A ReadSet is what one transaction has read. The zero value is empty.
type ReadSet struct {
	// Size is the memory that it takes, and After the last group, not yet durable
	// then, that it has read from.
	Size  int64
	After *Group

	// Guarded by the queue's mutex.
	keys     []string
	scanning []*backend.Range // users' keys, of the scans under way
	scanned  pending.Ranges
	// stale is ErrConflict once something that it read has been written since.
	stale error
	// exclusive marks a transaction that watches nothing, since nothing else writes. It
	// goes stale only with the error of a group that failed while it ran.
	exclusive bool
}

func (r *ReadSet) overlaps(keys backend.Range) bool {
	return r.scanned.Overlaps(keys) || slices.ContainsFunc(r.scanning, func(s *backend.Range) bool { return !record.Empty(record.Intersect(*s, keys)) })
}

func (r *ReadSet) covers(key []byte) bool {
	return r.scanned.Covers(key) || slices.ContainsFunc(r.scanning, func(s *backend.Range) bool { return s.Contains(key) })
}

// Conflicts is the queue as transactions see it. They note what they are about to read, and
// learn whether a write has been queued into that since. It is safe for concurrent use.
type Conflicts struct{ queue *queue }

// Watch adds a stored key to a read set. The caller then reads it at [pending.Latest], and calls Validate.
func (c Conflicts) Watch(r *ReadSet, key []byte) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	c.queue.insertQueued()
	if byKey := c.queue.readers.byKey; r.stale == nil && !slices.Contains(byKey[string(key)], r) {
		k := string(key)
		byKey[k], r.keys = append(byKey[k], r), append(r.keys, k)
		r.Size += pending.Size(backend.Op{Key: key})
	}
}

// WatchRange is Watch for a range of users' keys, whether it holds any or not. Once the
// scan is over, the caller passes the part that it has read to the result.
func (c Conflicts) WatchRange(r *ReadSet, keys backend.Range) (shrink func(read backend.Range)) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	c.queue.insertQueued()
	if r.stale == nil {
		c.queue.readers.scanners[r], r.scanning = true, append(r.scanning, &keys)
	}
	return func(read backend.Range) {
		c.queue.mu.Lock()
		defer c.queue.mu.Unlock()
		r.scanning = slices.DeleteFunc(r.scanning, func(s *backend.Range) bool { return s == &keys })
		r.scanned.Add(read)
		r.Size += pending.Size(backend.Op{Key: read.Start, Value: read.End})
	}
}

// WatchNothing begins the read set of a transaction beside which nothing else writes.
// All that has been queued is at [pending.Latest], and counts as read.
func (c Conflicts) WatchNothing(r *ReadSet) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	c.queue.insertQueued()
	c.queue.readers.scanners[r], r.exclusive = true, true
	c.dependOn(r, pending.Latest)
}

// Validate follows a read that saw writes up to a sequence number. It returns an
// error if the read set is stale, and the read must not be used.
func (c Conflicts) Validate(r *ReadSet, seq uint64) error {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	c.dependOn(r, seq)
	return r.stale
}

func (c Conflicts) dependOn(r *ReadSet, seq uint64) {
	if c.queue.config.Relaxed || seq <= c.queue.active().View(pending.Published).Seq {
		return
	}
	for _, g := range []*Group{c.queue.syncing, c.queue.open} {
		if g != nil && g.inserted > 0 {
			if r.After == nil || g.seq > r.After.seq {
				r.After = g
			}
			if seq <= g.seq {
				return
			}
		}
	}
}

// Prioritize makes writes to what is in r wait until Forget, so that r cannot go
// stale. The caller lets only one read set have priority at a time.
func (c Conflicts) Prioritize(r *ReadSet) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	c.queue.readers.priority, c.queue.readers.released = r, newSignal()
}

// Forget stops watching what is in a read set, which then counts as stale.
func (c Conflicts) Forget(r *ReadSet) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	all := &c.queue.readers
	for _, key := range r.keys {
		if all.byKey[key] = slices.DeleteFunc(all.byKey[key], func(other *ReadSet) bool { return other == r }); len(all.byKey[key]) == 0 {
			delete(all.byKey, key)
		}
	}
	delete(all.scanners, r)
	if r.keys, r.stale = nil, cmp.Or(r.stale, ErrConflict); all.priority == r {
		all.priority = nil
		all.released.fire(nil)
	}
}

// IfNoReaders runs fn, which must be short, if no transaction has read anything. None can meanwhile.
func (c Conflicts) IfNoReaders(fn func()) {
	c.queue.mu.Lock()
	defer c.queue.mu.Unlock()
	if len(c.queue.readers.byKey) == 0 && len(c.queue.readers.scanners) == 0 {
		fn()
	}
}

// Transacted reports whether a transaction has written since the last freeze. What it
// wrote may follow from what the buckets held, and must not come to lie over other values.
func (c Conflicts) Transacted() bool { return c.queue.readers.transacted.Load() }

// readers knows which running transactions have read what. The order in which writes
// are queued is the serial order: a transaction that is not stale has read exactly what
// it would read if it ran, all at once, now. It is guarded by the queue's mutex.
type readers struct {
	byKey    map[string][]*ReadSet
	scanners map[*ReadSet]bool
	priority *ReadSet
	released *signal // fires when the transaction with priority ends
	// transacted is set while the active epoch may hold a write of a transaction. Reading it needs no lock.
	transacted atomic.Bool
}

// affected returns the read sets that ops write into. One may come several times.
func (all *readers) affected(ops []backend.Op) iter.Seq[*ReadSet] {
	return func(yield func(*ReadSet) bool) {
		each := func(sets []*ReadSet) bool {
			return !slices.ContainsFunc(sets, func(r *ReadSet) bool { return !yield(r) })
		}
		var deleted pending.Ranges
		for _, op := range ops {
			if record.IsRangeDelete(op) {
				deleted.Add(record.DeletedRange(op))
			} else if !each(all.byKey[string(op.Key)]) {
				return
			}
		}
		if !deleted.Empty() {
			for key, sets := range all.byKey {
				if deleted.Covers(record.UserKey([]byte(key))) && !each(sets) {
					return
				}
			}
		}
		for r := range all.scanners {
			if !r.exclusive && r.stale == nil && slices.ContainsFunc(ops, func(op backend.Op) bool {
				if record.IsRangeDelete(op) {
					return r.overlaps(record.DeletedRange(op))
				}
				return r.covers(record.UserKey(op.Key))
			}) && !yield(r) {
				return
			}
		}
	}
}

// guarded returns what to wait for if ops would make the transaction with priority stale.
func (all *readers) guarded(ops []backend.Op, by *ReadSet) *signal {
	if all.priority != nil && all.priority != by {
		for r := range all.affected(ops) {
			if r == all.priority {
				return all.released
			}
		}
	}
	return nil
}

func (all *readers) invalidate(ops []backend.Op, by *ReadSet) {
	if len(all.byKey) == 0 && len(all.scanners) == 0 {
		return
	}
	for r := range all.affected(ops) {
		if r != by && r.stale == nil {
			r.stale = ErrConflict
		}
	}
}

// invalidateAll follows the failure of a group, which any transaction may have read from.
// One that cannot run again, or must be the last run, gets the failure itself.
func (all *readers) invalidateAll(failure error) {
	fail := func(r *ReadSet) {
		if r.stale = ErrConflict; r.exclusive || r == all.priority {
			r.stale = failure
		}
	}
	for _, sets := range all.byKey {
		for _, r := range sets {
			fail(r)
		}
	}
	for r := range all.scanners {
		fail(r)
	}
}
