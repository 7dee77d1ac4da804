package integrity

// An engine stops at a part that it cannot read, and says nothing of where that ends. So a
// range that fails is read from both ends, which leaves a gap. The gap is cut in two and read
// outwards from the cut, which leaves smaller ones, until they are taken for holes.
//
// The keys in a gap are unknown, so most cuts are guesses. But an engine's error names the page
// or block. While the errors at a gap's ends differ, there is a border in it, and cutting
// goes on until it is found. Otherwise the gap gets a few cuts after each find.

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"regexp"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

const (
	// blindCuts is how often a gap is halved on no evidence.
	blindCuts = 8
	// fewCuts is that number for a gap whose ends name the same page, and which is thus hardly more.
	fewCuts = 2
	// maxIdleCuts ends a search in which no two errors are alike, and so bounds its memory.
	maxIdleCuts = 1 << 17
)

// A gap is a range that cannot be read from either end.
type gap struct {
	backend.Range
	first, last error // what stopped the reading at each end
	cuts        int   // how many more it gets on no evidence
	// barren means that it lies between the keys of two bad pages: wherever it is cut, one direction meets each.
	barren bool
}

var namesPage = regexp.MustCompile(`(?i)\b(page|block)\b\D{0,20}\d`)

// cause returns the text of an engine's error, without the name of the bucket.
func cause(err error) string { return cmp.Or(errors.Unwrap(err), err).Error() }

func alike(a, b error) bool { return a != nil && b != nil && a.Error() == b.Error() }

// A rangeReader visits the intact keys of a range, which it shrinks as it goes. Broken is
// the damage that stopped it, and err ends the search.
type rangeReader func(rest *backend.Range, visit func(key []byte)) (broken, err error)

// A holeSearch reads all that can be read of one bucket, each record once.
type holeSearch struct {
	read    rangeReader
	seen    [256]bool // the bytes in users' keys so far
	longest int       // of those keys, or -1 before the first
	latest  []byte    // a key that the last cut has found, or nil
}

// readAround reads a whole bucket, and returns its holes in order. It gives up after
// patience cuts in a row have found nothing.
func readAround(ctx context.Context, read rangeReader, patience int) ([]gap, error) {
	s := &holeSearch{read: read, longest: -1}
	whole := gap{cuts: blindCuts}
	var err error
	if whole.first, err = s.scan(&whole.Range, false); err != nil || whole.first == nil {
		return nil, err
	}
	if whole.last, err = s.scan(&whole.Range, true); err != nil || whole.last == nil {
		return nil, err
	}
	var holes []gap
	var islands [][]byte
	for queue, idle := []gap{whole}, 0; len(queue) > 0; queue, idle = queue[1:], idle+1 {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		g := queue[0]
		at := s.cutPoint(g)
		if at == nil || idle > patience {
			holes = append(holes, g)
			continue
		}
		parts, err := s.cut(g, at)
		if err != nil {
			return nil, err
		}
		if queue = append(queue, parts...); s.latest != nil {
			islands, idle = append(islands, s.latest), 0
		}
	}
	return joinHoles(holes, islands), nil
}

func (s *holeSearch) scan(r *backend.Range, reverse bool) (broken, err error) {
	r.Reverse = reverse
	return s.read(r, func(key []byte) {
		s.latest, s.longest = key, max(s.longest, len(record.UserKey(key)))
		for _, c := range record.UserKey(key) {
			s.seen[c] = true
		}
	})
}

// cut reads outwards from a key in g, and returns what is left of g.
func (s *holeSearch) cut(g gap, at []byte) (parts []gap, err error) {
	below, above := g, g
	below.End, above.Start, s.latest = at, at, nil
	if below.last, err = s.scan(&below.Range, true); err != nil {
		return nil, err
	}
	if above.first, err = s.scan(&above.Range, false); err != nil {
		return nil, err
	}
	s.latest = bytes.Clone(s.latest)
	for _, part := range []gap{below, above} {
		part.barren = s.latest == nil && alike(below.last, g.last) && alike(above.first, g.first)
		if part.cuts--; s.latest != nil {
			part.cuts = blindCuts
		}
		if part.first != nil && part.last != nil {
			parts = append(parts, part)
		}
	}
	return parts, nil
}

// cutPoint returns where to cut a gap, or nil to take it for a hole.
func (s *holeSearch) cutPoint(g gap) []byte {
	border := !g.barren && !alike(g.first, g.last)
	if !border && (g.cuts <= 0 || (g.cuts <= blindCuts-fewCuts && namesPage.MatchString(cause(g.first)))) {
		return nil
	}
	first, last := record.Label(g.Start), record.Label(g.End)
	from, to := record.UserKey(g.Start), record.UserKey(g.End)
	switch {
	case g.End == nil && first >= record.EndLabel/2:
		return nil
	case g.End == nil: // labels are small numbers, so to halve all that are possible would be slow
		return record.Key(2*first+1, nil)
	case last > first+1:
		return record.Key(first+(last-first)/2, nil)
	case last > first && len(to) > 0:
		return record.Key(last, nil)
	case last > first:
		to = nil
	}
	length := s.longest + 1
	switch s.longest {
	case 0: // records have no keys
		return nil
	case -1:
		length = 64
	}
	key := between(from, to, length, func(c int) bool { return s.seen[c] })
	if key == nil && (border || s.longest < 0) {
		key = between(from, to, length, func(int) bool { return true })
	}
	if key == nil {
		return nil
	}
	return record.Key(first, key)
}

// between returns a key of at most length bytes that is above from and below to, which is
// open if nil. It halves the likely keys: those of the bytes that likely allows.
func between(from, to []byte, length int, likely func(c int) bool) []byte {
	bounded := to != nil // the key so far is a prefix of to
	for i := range min(length, len(from)+1) {
		low, high := -1, 256
		if i < len(from) {
			low = int(from[i])
		}
		if bounded {
			if i >= len(to) {
				return nil
			}
			if high = int(to[i]); i+1 < len(to) {
				high++ // a prefix of to is below it
			}
			bounded = low == int(to[i])
		}
		var choices []byte
		for c := low + 1; c < high; c++ {
			if likely(c) {
				choices = append(choices, byte(c))
			}
		}
		if len(choices) > 0 {
			return append(bytes.Clone(from[:i]), choices[len(choices)/2])
		}
	}
	return nil
}

// joinHoles sorts holes, and makes one of those that have no island between them.
func joinHoles(holes []gap, islands [][]byte) []gap {
	slices.SortFunc(holes, func(a, b gap) int { return bytes.Compare(a.Start, b.Start) })
	slices.SortFunc(islands, bytes.Compare)
	var joined []gap
	for _, h := range holes {
		apart := len(joined) == 0
		for ; len(islands) > 0 && bytes.Compare(islands[0], h.Start) < 0; islands = islands[1:] {
			apart = true
		}
		if apart {
			joined = append(joined, h)
		}
		joined[len(joined)-1].End = h.End
	}
	return joined
}
