package pending

import (
	"bytes"
	"iter"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A fragment is a range, and the sequence number of the last range delete to cover it.
type fragment struct {
	backend.Range
	seq uint64
}

// Ranges is a set of ranges of users' keys. A new range replaces what it overlaps, so
// nested ones take no more room than the outermost. The zero value is empty, and a nil
// one can be read. It may be read by many goroutines, while none changes it.
type Ranges struct{ tree *btree.BTreeG[*fragment] }

func startingAt(key []byte) *fragment { return &fragment{Range: backend.Range{Start: key}} }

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

func (s *Ranges) add(r backend.Range, seq uint64) {
	if r.Reverse = false; record.Empty(r) {
		return
	}
	if s.tree == nil {
		s.tree = btree.NewBTreeGOptions(func(a, b *fragment) bool { return bytes.Compare(a.Start, b.Start) < 0 }, btree.Options{NoLocks: true, Degree: 4})
	}
	for old := s.from(r.Start); old != nil && !record.Empty(record.Intersect(old.Range, r)); old = s.from(r.Start) {
		s.tree.Delete(old)
		if bytes.Compare(old.Start, r.Start) < 0 {
			s.tree.Set(&fragment{backend.Range{Start: old.Start, End: r.Start}, old.seq})
		}
		if r.End != nil && old.Contains(r.End) {
			s.tree.Set(&fragment{backend.Range{Start: r.End, End: old.End}, old.seq})
		}
	}
	s.tree.Set(&fragment{r, seq})
}

// covering returns the fragment that holds key, or the zero one.
func (s *Ranges) covering(key []byte) (found fragment) {
	if !s.Empty() {
		s.tree.Descend(startingAt(key), func(f *fragment) bool {
			if f.Contains(key) {
				found = *f
			}
			return false
		})
	}
	return found
}

// from returns the first fragment that ends above key, or nil.
func (s *Ranges) from(key []byte) (found *fragment) {
	if f := s.covering(key); f.seq != 0 {
		return &f
	}
	if !s.Empty() {
		s.tree.Ascend(startingAt(key), func(f *fragment) bool { found = f; return false })
	}
	return found
}

// Covers reports whether key is in one of the ranges.
func (s *Ranges) Covers(key []byte) bool { return s.covering(key).seq != 0 }

// From returns the first range that ends above key.
func (s *Ranges) From(key []byte) (r backend.Range, found bool) {
	if f := s.from(key); f != nil {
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
func (s *Ranges) Skip(r backend.Range) backend.Range {
	for !s.Empty() && !record.Empty(r) {
		var f fragment
		if !r.Reverse {
			f = s.covering(r.Start)
		} else if r.End == nil {
			if last, _ := s.tree.Max(); last.End == nil {
				f = *last
			}
		} else {
			s.tree.Descend(startingAt(r.End), func(below *fragment) bool {
				if bytes.Compare(below.Start, r.End) < 0 && (below.End == nil || bytes.Compare(below.End, r.End) >= 0) {
					f = *below
				}
				return bytes.Equal(below.Start, r.End)
			})
		}
		switch {
		case f.seq == 0:
			return r
		case r.Reverse:
			r.End = append([]byte{}, f.Start...)
		case f.End == nil:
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
			s.tree.Scan(func(f *fragment) bool { return yield(f.Range) })
		}
	}
}
