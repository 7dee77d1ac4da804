package record

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/shard"
)

// rangeLabel marks a range delete. No token has it.
const rangeLabel = shard.Label(math.MaxUint64 - 1)

// RangeDelete returns the op that deletes a range of users' keys, under every label.
// It has the form of a put of the range's end under its start. Only the journal and
// the pending tables hold one.
func RangeDelete(r backend.Range) backend.Op { return Put(rangeLabel, r.Start, r.End) }

// IsRangeDelete reports whether RangeDelete made an op.
func IsRangeDelete(op backend.Op) bool { return Label(op.Key) == rangeLabel && op.Value != nil }

// DeletedRange returns the users' keys that a range delete covers.
func DeletedRange(op backend.Op) backend.Range {
	r := backend.Range{Start: UserKey(op.Key)}
	if end := body(op.Value); len(end) > 0 {
		r.End = end
	}
	return r
}

// NeedsFormat2 reports whether format 1 had no form for an op.
func NeedsFormat2(op backend.Op) bool { return IsRangeDelete(op) || hasExpiry(op.Key, op.Value) }

// AppendOp appends an op as the journal and backups hold it: the two lengths as
// uvarints, then the stored key and value. A delete has a value of length 0.
func AppendOp(dst []byte, op backend.Op) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(op.Key)))
	dst = binary.AppendUvarint(dst, uint64(len(op.Value)))
	return append(append(dst, op.Key...), op.Value...)
}

// AppendOps appends each op. It grows dst only once: by steps, a large frame would
// leave several times its size to the collector.
func AppendOps(dst []byte, ops []backend.Op) []byte {
	size := 0
	for _, op := range ops {
		size += 2*binary.MaxVarintLen32 + len(op.Key) + len(op.Value)
	}
	dst = slices.Grow(dst, size)
	for _, op := range ops {
		dst = AppendOp(dst, op)
	}
	return dst
}

// ParseOps reads what AppendOp wrote, and checks each record. The ops alias data.
func ParseOps(data []byte) ([]backend.Op, error) {
	var ops []backend.Op
	for len(data) > 0 {
		var sizes [2]uint64
		for i := range sizes {
			size, n := binary.Uvarint(data)
			if n <= 0 || size > uint64(len(data)) {
				return nil, fmt.Errorf("%w: entry %d has an impossible length", backend.ErrCorrupt, len(ops))
			}
			sizes[i], data = size, data[n:]
		}
		key, end := sizes[0], sizes[0]+sizes[1]
		if key < LabelSize || end > uint64(len(data)) {
			return nil, fmt.Errorf("%w: entry %d is cut short", backend.ErrCorrupt, len(ops))
		}
		op := backend.Op{Key: data[:key:key]}
		if end > key {
			op.Value = data[key:end:end]
		}
		if (Label(op.Key) >= EndLabel && !IsRangeDelete(op)) || (op.Value != nil && !Intact(op.Key, op.Value)) {
			return nil, fmt.Errorf("%w: %s fails its checksum", backend.ErrCorrupt, Describe(op.Key))
		}
		ops, data = append(ops, op), data[end:]
	}
	return ops, nil
}

// Describe names a stored key for an error message.
func Describe(key []byte) string {
	if len(key) == LabelSize {
		return fmt.Sprintf("label %d", Label(key))
	}
	return fmt.Sprintf("label %d, key %.200q", Label(key), UserKey(key))
}
