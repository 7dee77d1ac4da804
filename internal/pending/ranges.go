package pending

import (
	"bytes"
	"iter"
	"math"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A fragment is a range, and the sequence number of the last range delete to cover it.
type fragment struct {
	backend.Range
	seq   uint64
	since uint64 // in a gap that has been joined from several, the lowest of their numbers
}

func (f fragment) between(start, end []byte) fragment {
	f.Start, f.End = start, end
	return f
}

// Ranges is a set of ranges of keys. A new range replaces what it overlaps, so
// nested ones take no more room than the outermost. The zero value is empty, and a nil
// one can be read. It may be read by many goroutines, while none changes it.
type Ranges struct{ tree *btree.BTreeG[fragment] }

func startingAt(key []byte) fragment { return fragment{Range: backend.Range{Start: key}} }

func startsBefore(a, b fragment) bool { return bytes.Compare(a.Start, b.Start) < 0 }

// Empty reports whether the set covers nothing.
func (s *Ranges) Empty() bool { return s == nil || s.tree == nil }

// Clone returns a copy, which shares its memory with s until either changes.
func (s *Ranges) Clone() *Ranges {
	if s.Empty() {
		return new(Ranges)
	}
	return &Ranges{s.tree.Copy()}
}

// Add adds a range, and keeps its bytes.
func (s *Ranges) Add(r backend.Range) { s.add(r, 1) }

func (s *Ranges) add(r backend.Range, seq uint64) { s.set(fragment{r, seq, seq}) }

func (s *Ranges) set(f fragment) {
	if f.Reverse = false; record.Empty(f.Range) {
		return
	}
	if s.tree == nil {
		s.tree = btree.NewBTreeGOptions(startsBefore, btree.Options{NoLocks: true, Degree: 4})
	}
	s.remove(f.Range)
	s.tree.Set(f)
}

// remove takes the keys of r out of the set.
func (s *Ranges) remove(r backend.Range) {
	for old := s.from(r.Start); old.seq != 0 && !record.Empty(record.Intersect(old.Range, r)); old = s.from(r.Start) {
		s.tree.Delete(old)
		if bytes.Compare(old.Start, r.Start) < 0 {
			s.tree.Set(old.between(old.Start, r.Start))
		}
		if r.End != nil && old.Contains(r.End) {
			s.tree.Set(old.between(r.End, old.End))
		}
	}
}

// covering returns the fragment that holds key, or the zero one.
func (s *Ranges) covering(key []byte) (found fragment) {
	if !s.Empty() {
		s.tree.Descend(startingAt(key), func(f fragment) bool {
			if f.Contains(key) {
				found = f
			}
			return false
		})
	}
	return found
}

// reaching returns the fragment that holds the keys just below an end, which may be open, or the zero one.
func (s *Ranges) reaching(end []byte) (found fragment) {
	if end == nil {
		if last, _ := s.tree.Max(); last.End == nil {
			return last
		}
		return found
	}
	s.tree.Descend(startingAt(end), func(f fragment) bool {
		if bytes.Compare(f.Start, end) < 0 && (f.End == nil || bytes.Compare(f.End, end) >= 0) {
			found = f
		}
		return bytes.Equal(f.Start, end)
	})
	return found
}

// from returns the first fragment that ends above key, or the zero one.
func (s *Ranges) from(key []byte) fragment {
	found := s.covering(key)
	if found.seq == 0 && !s.Empty() {
		s.tree.Ascend(startingAt(key), func(f fragment) bool { found = f; return false })
	}
	return found
}

// Covers reports whether key is in one of the ranges.
func (s *Ranges) Covers(key []byte) bool { return s.covering(key).seq != 0 }

// From returns the first range that ends above key.
func (s *Ranges) From(key []byte) (r backend.Range, found bool) {
	if f := s.from(key); f.seq != 0 {
		return f.Range, true
	}
	return r, false
}

// Overlaps reports whether some key is in both r and the set.
func (s *Ranges) Overlaps(r backend.Range) bool {
	first, found := s.From(r.Start)
	return found && !record.Empty(record.Intersect(first, r))
}

// Skip returns r without the covered keys that a scan of it would meet first.
func (s *Ranges) Skip(r backend.Range) backend.Range { return s.skip(r, math.MaxUint64) }

// skip is Skip over the fragments up to a sequence number.
func (s *Ranges) skip(r backend.Range, seq uint64) backend.Range {
	for !s.Empty() && !record.Empty(r) {
		var f fragment
		if r.Reverse {
			f = s.reaching(r.End)
		} else {
			f = s.covering(r.Start)
		}
		switch {
		case f.seq == 0 || f.seq > seq:
			return r
		case r.Reverse && len(f.Start) > 0:
			r.End = f.Start
		case r.Reverse || f.End == nil:
			r.End = []byte{}
		default:
			r.Start = f.End
		}
	}
	return r
}

// All returns the ranges in ascending order.
func (s *Ranges) All() iter.Seq[backend.Range] {
	return func(yield func(backend.Range) bool) {
		if !s.Empty() {
			s.tree.Scan(func(f fragment) bool { return yield(f.Range) })
		}
	}
}
