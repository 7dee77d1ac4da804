package read

import (
	"bytes"
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/write"
)

// A Window is what a cursor has read ahead in an ordered store: all records between two
// boundaries, expired ones too. Its source must not change, so it is a snapshot, or that of a
// transaction beside which nothing writes. The transaction's own writes are no part of the window.
// They change between any two steps, and are looked up afresh.
//
// A search reads as much as the one before it went on to use, at first one record. Each piece that
// a cursor walks on into is larger. The zero value is ready. It is not safe for concurrent use.
type Window struct {
	// KeysOnly leaves the values of the source's records out.
	KeysOnly bool
	// MaxValue, if set, leaves out only the values that are larger.
	MaxValue int
	// Horizon, if set, lets a search forwards read on past its range, up to this stored key. That
	// is for a caller who walks through many short ranges that follow each other.
	Horizon []byte

	items      []Item // ascending
	start, end []byte
	index      int // of the item that was returned last
	budget     int // of the last piece
	used       int // bytes that have been returned since the last jump

	// These spare a short search its allocations.
	oneItem  [1]Item
	boundary [48]byte
}

const (
	pieceGrowth  = 8
	secondPiece  = 1 << 10
	largestPiece = 256 << 10
	// seekCost is the bytes that could be read instead of seeking in one more bucket.
	seekCost = 96
)

// First returns the first record in a range of stored keys, in the range's direction, or nil. The
// range has both bounds. The item is valid until the next call, and its bytes are the caller's, who
// does not change them. Own lies over the source, which is nil if it has nothing in the range.
func (w *Window) First(ctx context.Context, s *Source, own pending.View, keys backend.Range) (*Item, error) {
	if own.Empty() {
		return w.search(ctx, s, keys)
	}
	keys = own.SkipGaps(keys)
	front, deletes := keys, 0
	var last []byte // of the deleted keys
	defer func() {
		if deletes >= shortestGap {
			own.NoteGap(record.Through(front, last), ownGaps)
		}
	}()
	for ; ; deletes++ {
		below, err := w.search(ctx, s, own.SkipDeleted(keys))
		if err != nil {
			return nil, err
		}
		var key, stored []byte
		own.Walk(keys, func(k, v []byte, _ uint64) bool {
			key, stored = k, v
			return false
		})
		if below != nil && (key == nil || precedes(below.Key, key, keys.Reverse)) {
			if !own.Deleted.Covers(record.UserKey(below.Key)) {
				return below, nil
			}
			key, stored = below.Key, nil
		}
		if key == nil {
			return nil, nil
		}
		if stored != nil {
			return ownItem(key, stored), nil
		}
		last, keys = key, own.SkipGaps(keys.After(key))
	}
}

// ownGaps is the memory for the gaps in a transaction's own writes.
const ownGaps = 8 << 20

func precedes(a, b []byte, reverse bool) bool {
	order := bytes.Compare(a, b)
	return order != 0 && (order > 0) == reverse
}

// ownItem copies a transaction's own write, so that a caller who changes it cannot damage what is committed.
func ownItem(key, stored []byte) *Item {
	value, expires := record.Split(key, stored)
	return &Item{Key: bytes.Clone(key), Value: bytes.Clone(value), Expires: expires}
}

// Try may precede a search forwards from a stored key that is likely to exist. If it does, that takes a
// lookup in one bucket, in place of a seek in each. Any failure is left for the search to find.
func (w *Window) Try(ctx context.Context, s *Source, key []byte) {
	if s == nil || w.KeysOnly || w.MaxValue != 0 || w.covers(key) || len(s.Buckets.View().Serials) == 1 {
		return
	}
	if len(w.items) > 0 && w.used > 2*w.items[w.index].size() {
		return // the cursor is likely to walk on from there
	}
	if !s.tries.worthIt() {
		return
	}
	value, expires, err := s.Get(ctx, key)
	if s.tries.note(err == nil); err == nil {
		w.oneItem[0] = Item{Key: bytes.Clone(key), Value: value, Expires: expires}
		w.items, w.index, w.budget, w.used = w.oneItem[:], 0, 0, 0
		w.start = append(w.boundary[:0], key...)
		w.end = append(w.start, 0) //nolint:gocritic // they may share their bytes
	}
}

// tries is how a store's last calls of Try have fared. A program that seeks prefixes finds no
// such key, so after a few misses in a row only the odd call looks.
type tries struct{ misses atomic.Int32 }

const missesInARow = 8

func (t *tries) worthIt() bool { return t.misses.Load() < missesInARow || rand.IntN(32) == 0 }

// note writes only what has changed, since all readers share the count.
func (t *tries) note(hit bool) {
	if misses := t.misses.Load(); hit && misses > 0 {
		t.misses.Store(0)
	} else if !hit && misses < missesInARow {
		t.misses.Add(1)
	}
}

func (w *Window) covers(boundary []byte) bool {
	return bytes.Compare(boundary, w.start) >= 0 && bytes.Compare(boundary, w.end) <= 0
}

// Beside returns the source's next record after the one that was returned last, in a direction,
// if that has the very key given and the window holds the other. It may be beyond the caller's range.
func (w *Window) Beside(key []byte, reverse bool) *Item {
	next := w.index + 1
	if reverse {
		next = w.index - 1
	}
	if next < 0 || next >= len(w.items) || w.index >= len(w.items) || &w.items[w.index].Key[0] != &key[0] {
		return nil
	}
	return w.use(next)
}

func (w *Window) use(i int) *Item {
	it := &w.items[i]
	w.index, w.used = i, w.used+it.size()
	return it
}

// search is First without a transaction's own writes.
func (w *Window) search(ctx context.Context, s *Source, keys backend.Range) (*Item, error) {
	if s == nil || record.Empty(keys) {
		return nil, nil
	}
	from := keys.Start
	if keys.Reverse {
		from = keys.End
	}
	var budget int
	unread := keys
	if w.covers(from) {
		if it, known := w.find(keys, from); known {
			return it, nil
		}
		unread, budget = record.Rest(keys, backend.Range{Start: w.start, End: w.end}), w.nextBudget()
	} else {
		budget, w.used = w.firstBudget(s), 0
	}
	for ; ; budget = w.nextBudget() {
		if err := w.fill(ctx, s, from, unread, budget); err != nil {
			w.items, w.index, w.start, w.end = nil, 0, nil, nil
			return nil, err
		}
		if it, known := w.find(keys, from); known {
			return it, nil
		}
		unread = record.Rest(keys, backend.Range{Start: w.start, End: w.end})
	}
}

func (w *Window) nextBudget() int { return min(max(pieceGrowth*w.budget, secondPiece), largestPiece) }

func (w *Window) firstBudget(s *Source) int {
	if w.Horizon != nil {
		return min(max(4*w.used, secondPiece), largestPiece)
	}
	return min(max(w.used, 1+seekCost*(len(s.Buckets.View().Serials)-1)), largestPiece)
}

// find returns the first record of keys, which begin at a boundary inside the window, and whether the window can tell.
func (w *Window) find(keys backend.Range, from []byte) (it *Item, known bool) {
	below := func(i int) bool { return i < 0 || (i < len(w.items) && bytes.Compare(w.items[i].Key, from) < 0) }
	// The boundary is usually beside the item that was returned last.
	i := w.index
	if below(i) {
		i++
	}
	if below(i) || !below(i-1) {
		i, _ = slices.BinarySearchFunc(w.items, from, func(it Item, key []byte) int { return bytes.Compare(it.Key, key) })
	}
	if keys.Reverse {
		i--
	}
	if i < 0 || i >= len(w.items) {
		return nil, record.Empty(record.Rest(keys, backend.Range{Start: w.start, End: w.end}))
	}
	if !keys.Contains(w.items[i].Key) {
		return nil, true
	}
	return w.use(i), true
}

// fill reads a piece of unread. No record lies between that and a boundary, so the window then starts at the boundary.
func (w *Window) fill(ctx context.Context, s *Source, from []byte, unread backend.Range, budget int) error {
	q := Query{Range: unread, MaxValue: cmp.Or(w.MaxValue, write.MaxValueSize), budget: budget}
	if w.KeysOnly {
		q.MaxValue = -1
	}
	if w.Horizon != nil && !q.Reverse {
		q.End = w.Horizon
	}
	p := pieces.Get().(*piece)
	defer p.release()
	items, rest, err := p.read(ctx, s, q)
	if err != nil && !bytes.Equal(q.End, unread.End) { // what lies beyond the range must not fail it
		w.Horizon, q.End = nil, unread.End
		items, rest, err = p.read(ctx, s, q)
	}
	if err != nil {
		return err
	}
	if w.items == nil {
		w.items = w.oneItem[:]
	}
	w.items, w.index, w.budget = append(w.items[:0], items...), 0, budget
	edge := rest.Start
	if q.Reverse {
		edge = rest.End
		slices.Reverse(w.items)
	}
	// The caller may reuse the bytes of both.
	w.start = append(w.boundary[:0], from...)
	w.end = append(w.start[len(w.start):], edge...)
	if q.Reverse {
		w.start, w.end = w.end, w.start
	}
	return nil
}
