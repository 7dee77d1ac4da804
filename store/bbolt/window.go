package bbolt

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
)

// A piece costs a seek in every shard. The first is small, so that a Seek reads little
// in vain, and each that a cursor walks on into is larger.
const (
	firstPiece   = 512
	largestPiece = 256 << 10
	pieceGrowth  = 8
)

// A window is what a cursor has read ahead: all records between two boundaries, as they
// were when the transaction began.
type window struct {
	items      []read.Item // ascending
	start, end []byte
	index      int // of the item that was returned last
	budget     int // for the next piece
}

// search returns the first record of keys beyond a boundary, or the zero item.
func (w *window) search(from source, keys backend.Range, boundary []byte, d direction) (read.Item, error) {
	if record.Empty(beyond(keys, boundary, d)) {
		return read.Item{}, nil
	}
	if bytes.Compare(boundary, w.start) < 0 || bytes.Compare(boundary, w.end) > 0 {
		at := bytes.Clone(boundary)
		*w = window{items: w.items[:0], start: at, end: at, budget: firstPiece}
	}
	for {
		i, _ := slices.BinarySearchFunc(w.items, boundary, func(it read.Item, key []byte) int { return bytes.Compare(it.Key, key) })
		edge := w.end
		if d == backward {
			i, edge = i-1, w.start
		}
		if i >= 0 && i < len(w.items) {
			w.index = i
			return w.items[i], nil
		}
		unread := beyond(keys, edge, d)
		if record.Empty(unread) {
			return read.Item{}, nil
		}
		items, unread, err := from.ReadAhead(background, unread, w.budget, w.items[:0])
		if err != nil {
			*w = window{}
			return read.Item{}, err
		}
		// Nothing lay between the boundary and the old edge, so the new window covers that too.
		*w = window{items: items, start: bytes.Clone(boundary), end: unread.Start, budget: min(pieceGrowth*w.budget, largestPiece)}
		if d == backward {
			slices.Reverse(items)
			w.start, w.end = unread.End, w.start
		}
	}
}

// neighbour returns the item beside the one that was returned last, if that has the very
// key given and the window holds the other. Otherwise it takes a search.
func (w *window) neighbour(key []byte, d direction) *read.Item {
	next := w.index + int(d)
	if next < 0 || next >= len(w.items) || w.index >= len(w.items) || &w.items[w.index].Key[0] != &key[0] {
		return nil
	}
	w.index = next
	return &w.items[next]
}
