package read

import (
	"context"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// A piece is the first records in a range of stored keys. It is read in layers, from the top:
//
//  1. The pending tables: a transaction's own, the active one, the frozen one. They are chosen
//     first, so a write that a checkpoint takes out of them is found in its bucket.
//  2. The buckets (buckets.go).
//  3. A snapshot's before-images, which override the rest. They are read last, so a value that
//     a checkpoint has replaced in its bucket is found among them.
//
// Each layer gives a sorted run, which is merged into what the piece holds (runs.go). A run has a
// budget, also for what it passes over in vain, and where it stops the piece ends. So a piece is
// always complete for its range, and its cost is bounded, though it may hold nothing.
//
// What a piece passes over in vain is paid for only once. If its front was deleted, it notes that
// gap in the table, and later pieces jump it. A snapshot also notes its own gaps, since only it is
// blind to the writes that came after it.
type piece struct {
	merger
	views   [layers]pending.View // any may be empty
	fronts  [layers]backend.Range
	walk    bucketWalk
	fetcher fetcher
}

// The pending tables of a piece, from the top.
const (
	ownLayer = iota
	activeLayer
	frozenLayer
	layers
)

// A Query asks for the records in a range of stored keys.
type Query struct {
	backend.Range     // with both bounds
	MaxValue      int // larger values are checked, but left out
	// Stored asks for values as they are stored, with their expiry and checksum. A MaxValue of 0 then leaves none out.
	Stored bool
	// FirstPiece, if set, is about how many bytes to read before the first record is visited.
	FirstPiece int
	// MaxPiece, if set, is about the most bytes to read at once.
	MaxPiece int

	budget int // about how many bytes the next piece holds; one record may exceed it
	// ahead marks a piece that may lie beyond where the scan stops, and so beyond what a
	// transaction counts as read. Others may write there, so it tells nothing of lasting gaps.
	ahead bool
	// long marks a piece that is worth reading from all disks at once (lanes.go).
	long bool
}

// leavesOut reports whether a value of some size is too large to be returned.
func (q *Query) leavesOut(size int) bool { return size > q.MaxValue && (q.MaxValue != 0 || !q.Stored) }

var pieces = sync.Pool{New: func() any { return newPiece() }}

func newPiece() *piece {
	p := new(piece)
	p.walk.bind(p)
	return p
}

// release drops what the piece refers to, and keeps its memory for another scan.
func (p *piece) release() {
	p.reset()
	p.views, p.fronts = [layers]pending.View{}, [layers]backend.Range{}
	p.fetcher = fetcher{}
	pieces.Put(p)
}

// read returns the first records in q's range, expired ones too, and the rest of the range. The
// caller owns their bytes, but the list only until the next call.
func (p *piece) read(ctx context.Context, s *Source, q Query) (items []Item, rest backend.Range, err error) {
	if err := s.Usable(ctx); err != nil || record.Empty(q.Range) {
		return nil, q.Range, err
	}
	if s.snapshot != nil {
		if q.Range = s.snapshot.gaps.skip(q.Range); record.Empty(q.Range) {
			return nil, q.Range, s.check(0, nil)
		}
	}
	p.start(q)
	err = p.walk.addBuckets(ctx, s.Buckets, p.addTables(s))
	if err == nil {
		p.noteGaps(s.Memory / 16)
	}
	if err == nil && s.snapshot != nil {
		err = s.snapshot.overridePiece(p)
	}
	if err = s.check(pending.Latest, err); err != nil {
		return nil, q.Range, err
	}
	if s.snapshot != nil && !p.walk.passedDamage {
		if gap, found := p.emptyFront(q.Range); found {
			s.snapshot.gaps.note(gap)
		}
	}
	return p.items(), record.Rest(q.Range, p.Range), nil
}

// addTables merges in the pending tables. It returns the range without what they hide at its front.
func (p *piece) addTables(s *Source) (below backend.Range) {
	t := s.Tables()
	p.views = [layers]pending.View{s.Own, t.Active.View(s.Seq)}
	if t.Frozen != nil {
		p.views[frozenLayer] = t.Frozen.View(s.Seq)
	}
	below = p.Range
	for layer := range p.views {
		v := &p.views[layer]
		below = v.SkipGaps(below)
		if p.fronts[layer] = below; v.Empty() {
			continue
		}
		p.begin(p.budget, false)
		v.Walk(record.Intersect(below, p.Range), func(key, stored []byte, seq uint64) bool {
			if seq == 0 {
				return p.passOver(key)
			}
			origin := origin{borrowed: true, own: layer == ownLayer}
			if by := p.deletedBy(key, layer); by < layer {
				stored, origin.own = nil, by == ownLayer
			}
			return p.take(key, stored, origin)
		})
		p.end()
		below = v.SkipDeleted(below)
	}
	return below
}

// deletedBy returns the lowest table above a layer that has a range delete on a key, or else that layer.
func (p *piece) deletedBy(key []byte, layer int) int {
	for above := layer - 1; above >= 0; above-- {
		if deleted := p.views[above].Deleted; deleted != nil && deleted.Covers(record.UserKey(key)) {
			return above
		}
	}
	return layer
}

// noteGaps tells the tables of the deleted keys at the piece's front.
func (p *piece) noteGaps(budget int64) {
	if p.deletes == 0 || p.walk.passedDamage {
		return
	}
	if last := p.lastOfGap(true); last != nil && !p.ahead {
		p.views[ownLayer].NoteGap(record.Through(p.fronts[ownLayer], last), budget)
	}
	if last := p.lastOfGap(false); last != nil {
		p.views[activeLayer].NoteGap(record.Through(p.fronts[activeLayer], last), budget)
	}
}
