package bucket

import (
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
	return record.Put(metaLabel, nil, append(value, m.Cursor...)), err
}

func parseMeta(value []byte) (m Meta, err error) {
	if !record.Intact(metaKey, value) {
		return m, fmt.Errorf("%w: its meta record fails its checksum", backend.ErrCorrupt)
	}
	value = record.UserValue(value)
	n, err := binary.Decode(value, binary.BigEndian, &m.Header)
	if err != nil {
		return m, fmt.Errorf("%w: its meta record is cut short", backend.ErrCorrupt)
	}
	m.Cursor = value[n:]
	return m, nil
}
