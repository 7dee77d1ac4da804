package read

import (
	"cmp"
	"context"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/heaps"
)

// A bucketWalk reads the buckets' part of a piece, under one routing. It holds an engine's
// transaction only while it does, since a commit may have to wait for that.
type bucketWalk struct {
	piece *piece
	// passedDamage is set if a damaged record was left out because a pending write replaces it.
	passedDamage bool

	ctx    context.Context
	view   *buckets.View
	keys   backend.Range
	bucket *bucket.Bucket    // the one that was read last, to which any failure belongs
	routed func([]byte) bool // whether a key belongs in it; nil if all do
	damage error
	asked  map[int]bool // by serial number

	heads []head
	heap  []*head
	// These are the methods of the same names, bound once to save each piece the allocations.
	visitor func(key, stored []byte) bool
	opener  func(bucket.Cursor) error
	opened  int // heads
}

// A head is where one bucket's cursor stands.
type head struct {
	key, stored []byte
	next        bucket.Cursor
	bucket      *bucket.Bucket
	serial      int
}

func (w *bucketWalk) bind(p *piece) {
	w.piece, w.visitor, w.opener, w.asked = p, w.visit, w.open, map[int]bool{}
}

// addBuckets merges in what the buckets have of some keys of the piece.
func (w *bucketWalk) addBuckets(ctx context.Context, set *buckets.Set, keys backend.Range) error {
	w.ctx, w.keys, w.damage, w.passedDamage = ctx, keys, nil, false
	if record.Empty(w.unread()) {
		return nil
	}
	w.view = set.HoldView()
	defer func() {
		set.ReleaseView()
		w.ctx, w.view, w.keys, w.bucket, w.routed = nil, nil, backend.Range{}, nil, nil
	}()

	serials, routing, budget := w.view.Serials, w.view.Routing, w.piece.budget
	if len(serials) == 1 {
		return w.addEach(serials, budget)
	}
	if label, one := routing.Keyspace.OnlyLabel(w.unread()); one {
		return w.addEach(routing.Holders(label), budget)
	}
	if w.piece.long && w.view.Lanes > 1 {
		if done, err := w.addAtOnce(); done {
			return err
		}
	}
	if routing.Keyspace.Ordered || budget/len(serials) >= mergeFrom {
		if merged, err := w.addMerged(); merged {
			return err
		}
	}
	if routing.Keyspace.Ordered {
		return w.addEach(serials, budget/len(serials))
	}
	return w.addByLabel(budget / len(serials))
}

// mergeFrom is the share of a piece at which a seek in every bucket is worth it, though a label is in only one.
const mergeFrom = 8 << 10

// unread returns the keys that the buckets have to be asked for.
func (w *bucketWalk) unread() backend.Range { return record.Intersect(w.keys, w.piece.Range) }

// addByLabel asks the holders of the labels in turn, until the piece ends. So a bucket is asked only if the
// piece reaches one of its labels. Once that has been as many labels as there are buckets, it asks all others.
func (w *bucketWalk) addByLabel(share int) error {
	clear(w.asked)
	label := record.Label(w.keys.Start)
	if w.keys.Reverse {
		label = record.LastLabel(w.keys.End)
	}
	for range w.view.Serials {
		if err := w.addUnasked(w.view.Routing.Holders(label), share); err != nil {
			return err
		}
		switch keys := w.unread(); {
		case keys.Reverse && label > record.Label(keys.Start):
			label--
		case !keys.Reverse && label < record.LastLabel(keys.End):
			label++
		default:
			return nil
		}
	}
	return w.addUnasked(w.view.Serials, share)
}

// addUnasked is addEach for the buckets that addByLabel has not asked yet.
func (w *bucketWalk) addUnasked(serials []int, share int) error {
	for i, serial := range serials {
		if w.asked[serial] {
			continue
		}
		w.asked[serial] = true
		if err := w.addEach(serials[i:i+1], share); err != nil {
			return err
		}
	}
	return nil
}

// addEach merges in a run from each of some buckets.
func (w *bucketWalk) addEach(serials []int, budget int) error {
	for _, serial := range serials {
		keys := w.unread()
		if w.bucket = w.view.Buckets[serial]; w.bucket == nil || record.Empty(keys) {
			continue
		}
		if len(w.view.Serials) > 1 || w.view.Routing.To != nil {
			w.routed = w.view.Routing.In(serial)
		}
		w.piece.begin(budget, false)
		err := w.bucket.Scan(w.ctx, keys, w.visitor)
		w.piece.end()
		if err = cmp.Or(err, w.damage); err != nil {
			return err
		}
	}
	return nil
}

func (w *bucketWalk) visit(key, stored []byte) (more bool) {
	if !record.KeyIntact(key, stored) {
		return w.passDamage(key)
	}
	return (w.routed != nil && !w.routed(key)) || w.take(key, stored)
}

// take passes a record whose key is intact on to the piece.
func (w *bucketWalk) take(key, stored []byte) (more bool) {
	p := w.piece
	if wanted, more := p.reach(key); !wanted {
		return more
	}
	if by := p.deletedBy(key, layers); by < layers {
		return p.add(key, nil, origin{own: by == ownLayer})
	}
	if len(stored) >= record.Large {
		if p.leaves(key, stored) {
			return false
		}
		if !record.Intact(key, stored) {
			w.damage = w.bucket.Damaged(key)
			return false
		}
	}
	return p.add(key, stored, origin{})
}

// passDamage reports whether a damaged record may be left out, because a pending write hides it.
func (w *bucketWalk) passDamage(key []byte) bool {
	for _, v := range w.piece.views {
		if _, seq := v.Lookup(key); seq != 0 {
			w.passedDamage = true
			return true
		}
	}
	w.damage = w.bucket.Damaged(key)
	return false
}

// addMerged merges in all buckets as one run, which costs one seek in each and reads no
// record in vain. It reports false, and does nothing, unless all their engines have cursors.
func (w *bucketWalk) addMerged() (merged bool, err error) {
	defer func() { clear(w.heads) }()
	w.heads, w.heap, w.opened = w.heads[:0], w.heap[:0], 0
	for _, serial := range w.view.Serials {
		b := w.view.Buckets[serial]
		if !b.HasCursor() {
			return false, nil
		}
		w.heads = append(w.heads, head{bucket: b, serial: serial})
	}
	w.keys = w.unread()
	w.piece.begin(w.piece.budget, false)
	err = w.openNext()
	w.piece.end()
	return true, cmp.Or(w.bucket.Wrap(err), w.damage)
}

// openNext opens the cursors one inside the other, and merges them in the innermost. All
// readers open them in the same order, since an engine may make one wait for its writer.
func (w *bucketWalk) openNext() error {
	if w.opened == len(w.heads) {
		return w.mergeHeads()
	}
	w.bucket = w.heads[w.opened].bucket
	return w.bucket.WithCursor(w.ctx, w.keys, w.opener)
}

func (w *bucketWalk) open(next bucket.Cursor) error {
	h := &w.heads[w.opened]
	h.next = next
	if err := w.advance(h); err != nil || w.damage != nil {
		return err
	}
	if w.opened++; h.key != nil {
		w.heap = append(w.heap, h)
	}
	return w.openNext()
}

// advance moves a head to its next record whose key is intact, or leaves its key nil.
func (w *bucketWalk) advance(h *head) (err error) {
	w.bucket = h.bucket
	for {
		h.key, h.stored, err = h.next()
		if h.key == nil || err != nil || record.KeyIntact(h.key, h.stored) || !w.passDamage(h.key) {
			return err
		}
	}
}

func (w *bucketWalk) mergeHeads() error {
	order := func(a, b *head) int { return w.piece.order(a.key, b.key) }
	slices.SortFunc(w.heap, order) // a sorted slice is a heap
	for heap := w.heap; len(heap) > 0; heaps.SiftDown(heap, order) {
		h := heap[0]
		if w.bucket = h.bucket; w.view.Routing.Bucket(h.key) == h.serial && !w.take(h.key, h.stored) {
			break
		}
		if err := w.advance(h); err != nil || w.damage != nil {
			return err
		}
		if h.key == nil {
			heap[0], heap = heap[len(heap)-1], heap[:len(heap)-1]
		}
	}
	return nil
}
