package bulk

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/staging"
	"github.com/ringshard/ringshard/internal/write"
)

var (
	errInUse      = errors.New("a snapshot or a transaction is open")
	errWanted     = errors.New("other writers need a checkpoint")
	errTransacted = errors.New("a transaction has committed meanwhile")
)

// rewrite replaces the buckets with ones that also hold the runs, and reports whether
// it has. If not, the error says why, unless it would not have paid.
func (l *Loader) rewrite(ctx context.Context, runs []*run) (done bool, err error) {
	if len(runs) == 1 {
		return false, nil
	}
	if !l.awaitQuiet(ctx, func() bool { return l.ifQuiet(func() {}) }) {
		return false, errInUse
	}
	err = l.Hold(ctx, func() error {
		return l.Checkpointer.Hold(ctx, func(wanted func() bool) error {
			r, err := staging.Stage(ctx, l.Buckets)
			if err != nil {
				return err
			}
			defer r.Close()
			if r.Held.Bytes > storeToLoad*l.sorter.size {
				return nil
			}
			if err := l.fill(ctx, r, runs, wanted); err != nil {
				return err
			}
			expiry := l.Expiring(l.sorter.expiry)
			if !l.awaitQuiet(ctx, func() bool {
				done, err = r.Switch(ctx, expiry, func(fn func()) {
					l.ifQuiet(func() {
						if !l.Pipeline.Conflicts.Transacted() {
							fn()
						}
					})
				})
				if !done && err == nil && l.Pipeline.Conflicts.Transacted() {
					err = errTransacted
				}
				return done || err != nil
			}) {
				return errInUse
			}
			return err
		})
	})
	return done, err
}

// ifQuiet runs fn, and reports that, if no snapshot or transaction could tell.
func (l *Loader) ifQuiet(fn func()) (ran bool) {
	l.Pipeline.Conflicts.IfNoReaders(func() {
		l.Snapshots.IfNone(func() {
			fn()
			ran = true
		})
	})
	return ran
}

// awaitQuiet tries for a moment, which is enough for short transactions to end.
func (l *Loader) awaitQuiet(ctx context.Context, try func() bool) bool {
	for range 250 {
		if try() {
			return true
		}
		if time.Sleep(time.Millisecond); l.Reader.Usable(ctx) != nil {
			break
		}
	}
	return false
}

// fill writes the store's records and the runs to the new buckets. It merges one round of
// records while the round before is committed.
func (l *Loader) fill(ctx context.Context, r *staging.Replacement, runs []*run, wanted func() bool) error {
	loaded, err := newMerge(runs, l.sorter.readBuffer())
	if err != nil {
		return err
	}
	view, size := l.Buckets.View(), int(l.sorter.limit/2)
	filling, spare := newRound(size), newRound(size)
	var committing errgroup.Group
	commit := func() error {
		if err := cmp.Or(committing.Wait(), l.Reader.Usable(ctx)); err != nil {
			return err
		}
		if wanted() {
			return errWanted
		}
		if l.Pipeline.Conflicts.Transacted() {
			return errTransacted
		}
		full := filling
		committing.Go(func() error { return full.commit(ctx, r) })
		filling, spare = spare, full
		return nil
	}
	add := func(op backend.Op) error {
		// Only the load's own were checked against the limits, and a move may have lowered those.
		if keySize, valueSize := record.Sizes(op.Key, op.Value); len(op.Key) > view.Limits.Key || len(op.Value) > view.Limits.Value {
			if err := write.CheckSizes(view.Limits, keySize, valueSize); err != nil {
				return err
			}
		}
		if filling.add(view.Routing.Bucket(op.Key), op) {
			return commit()
		}
		return nil
	}
	// addLoaded adds the runs' records up to a key, and reports whether one replaces that.
	addLoaded := func(upTo []byte) (replaced bool, err error) {
		for err == nil && len(loaded) > 0 && bytes.Compare(loaded[0].key, upTo) <= 0 {
			var op backend.Op
			if op, err = loaded.next(filling.allocate); err == nil {
				replaced, err = bytes.Equal(op.Key, upTo), add(op)
			}
		}
		return replaced, err
	}

	// At sequence number 0 the pending tables are empty, which leaves the buckets.
	var held record.Tally
	old := read.Source{Reader: l.Reader, Time: read.BeforeAll}
	_, failed := old.Stream(ctx, read.Query{Range: backend.Range{Start: record.Key(0, nil), End: layout.Done}, Stored: true}, func(it read.Item) bool {
		held = held.Plus(record.TallyOf(it.Key, it.Value))
		var replaced bool
		if replaced, err = addLoaded(it.Key); err == nil && !replaced {
			err = add(backend.Op{Key: it.Key, Value: it.Value})
		}
		return err == nil
	})
	if err = cmp.Or(err, failed); err == nil && held != r.Held {
		err = fmt.Errorf("%w: the buckets do not hold what their tallies count; run verify", backend.ErrCorrupt)
	}
	if err == nil {
		_, err = addLoaded(layout.Done)
	}
	if err == nil {
		err = commit()
	}
	if err = cmp.Or(err, committing.Wait()); err != nil {
		return err
	}
	return r.ReadBack(ctx)
}

// A round is the records of one commit to each bucket.
type round struct {
	memory      []byte
	size, limit int
	records     map[int][]bucket.Change // by the serial number of the bucket that is replaced
}

func newRound(limit int) *round {
	return &round{memory: make([]byte, 0, limit), limit: limit, records: map[int][]bucket.Change{}}
}

func (r *round) allocate(n int) []byte {
	if used := len(r.memory); n <= cap(r.memory)-used {
		r.memory = r.memory[:used+n]
		return r.memory[used : used+n : used+n]
	}
	return make([]byte, n)
}

// add reports whether the round is full.
func (r *round) add(serial int, op backend.Op) bool {
	r.records[serial] = append(r.records[serial], bucket.Change{Op: op, Delta: record.TallyOf(op.Key, op.Value)})
	r.size += int(pending.Size(op))
	return r.size >= r.limit
}

// commit leaves the round empty.
func (r *round) commit(ctx context.Context, to *staging.Replacement) error {
	err := to.Append(ctx, r.records)
	for serial, records := range r.records {
		// A list is kept only if it was put to use, since rounds can differ in whom they favour.
		if clear(records); 2*len(records) < cap(records) {
			records = nil
		}
		r.records[serial] = records[:0]
	}
	r.memory, r.size = r.memory[:0], 0
	return err
}
