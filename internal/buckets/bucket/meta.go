package bucket

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// The meta record is an ordinary checksummed record under a label that no token has.
const metaLabel = shard.Label(math.MaxUint64)

var metaKey = record.Key(metaLabel, nil)

// Meta is what a bucket knows of itself. Every commit rewrites it.
type Meta struct {
	Header
	// Cursor is how far the bucket has got as a source of move number Move.
	Cursor []byte
	// Ordered marks a bucket in key order, where labels cannot bound the copies of a
	// step, and copied does.
	Ordered bool
	copied  backend.Range
}

// orderedMark follows the header of an ordered bucket. No cursor starts with it.
const orderedMark = 0xff

// NoteCopies notes that a step of a move writes the stored keys from first to last here.
func (m *Meta) NoteCopies(move uint64, first, last []byte) {
	m.Copies.Move, m.Copies.First, m.Copies.Last = move, record.Label(first), record.Label(last)
	if m.Ordered { // short bounds keep the record small, and only widen the range
		const longest = 200
		m.copied = backend.Range{Start: bytes.Clone(first[:min(len(first), longest)]), End: record.PrefixEnd(last[:min(len(last), longest)])}
	}
}

// Copied returns a range that holds all that the step in Copies wrote here.
func (m *Meta) Copied() backend.Range {
	if m.Ordered {
		return m.copied
	}
	return backend.Range{Start: record.Key(m.Copies.First, nil), End: record.Key(m.Copies.Last+1, nil)}
}

// Header is the fixed-size part of Meta, stored big-endian in this order.
type Header struct {
	Store   [16]byte
	Serial  uint64
	Records bool
	// Commit counts commits, and Generation is the manifest's at the last one.
	// They expose a bucket, or a manifest, that was restored from an older copy.
	Commit, Generation uint64
	Tally              record.Tally
	Move               uint64
	// Copies bounds the labels that the latest step of a move wrote here.
	Copies struct {
		Move        uint64
		First, Last shard.Label
	}
}

func (m *Meta) op() (backend.Op, error) {
	value, err := binary.Append(nil, binary.BigEndian, &m.Header)
	if m.Ordered {
		value = append(value, orderedMark, byte(len(m.copied.Start)), byte(len(m.copied.End)))
		value = append(append(value, m.copied.Start...), m.copied.End...)
	}
	return record.Put(metaLabel, nil, append(value, m.Cursor...)), err
}

func parseMeta(value []byte) (m Meta, err error) {
	if !record.Intact(metaKey, value) {
		return m, fmt.Errorf("%w: its meta record fails its checksum", backend.ErrCorrupt)
	}
	value, _ = record.Split(metaKey, value)
	n, err := binary.Decode(value, binary.BigEndian, &m.Header)
	cutShort := fmt.Errorf("%w: its meta record is cut short", backend.ErrCorrupt)
	if err != nil {
		return m, cutShort
	}
	rest := value[n:]
	if m.Ordered = len(rest) >= 3 && rest[0] == orderedMark; m.Ordered {
		middle := 3 + int(rest[1])
		end := middle + int(rest[2])
		if end > len(rest) {
			return m, cutShort
		}
		m.copied, rest = backend.Range{Start: rest[3:middle], End: rest[middle:end]}, rest[end:]
	}
	m.Cursor = rest
	return m, nil
}
