package bbolt

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// gaps are the last few ranges of a bucket that a writer's cursor has found empty.
//
// A deleted key is a tombstone until the next checkpoint, and a search walks over each.
// So a loop that seeks and deletes, in one transaction or as a queue does in many, would
// take quadratic time. With gaps, each search starts where the one before it ended.
type gaps struct {
	wanted bool            // a key has been deleted
	ranges []backend.Range // of stored keys, in the direction of their search; the newest last
}

const maxGaps = 16

// skip moves a boundary across a gap that it is in.
func (g *gaps) skip(boundary []byte, d direction) []byte {
	for _, r := range slices.Backward(g.ranges) {
		if bytes.Compare(r.Start, boundary) > 0 || bytes.Compare(boundary, r.End) > 0 {
			continue
		}
		if boundary = r.End; d == backward {
			boundary = r.Start
		}
	}
	return boundary
}

// note adds a copy of a range that holds no key.
func (g *gaps) note(empty backend.Range) {
	if !g.wanted || record.Empty(empty) {
		return
	}
	g.ranges = slices.DeleteFunc(g.ranges, func(r backend.Range) bool {
		return bytes.Compare(empty.Start, r.Start) <= 0 && bytes.Compare(r.End, empty.End) <= 0
	})
	if len(g.ranges) == maxGaps {
		g.ranges = slices.Delete(g.ranges, 0, 1)
	}
	empty.Start, empty.End = bytes.Clone(empty.Start), bytes.Clone(empty.End)
	g.ranges = append(g.ranges, empty)
}

// fill follows a put. Of a gap that holds the key, the part where its search began is left.
func (g *gaps) fill(key []byte) {
	for i := range g.ranges {
		if r := &g.ranges[i]; r.Contains(key) && r.Reverse {
			r.Start = append(bytes.Clone(key), 0)
		} else if r.Contains(key) {
			r.End = bytes.Clone(key)
		}
	}
}
