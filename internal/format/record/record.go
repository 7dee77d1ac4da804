// Package record is the stored form of a key and its value:
//
//	label (8 bytes, big-endian) ‖ key  →  value ‖ checksum (8 bytes)
package record

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/shard"
)

// The bytes that storing adds to a key and to a value.
const (
	LabelSize = 8
	SumSize   = 8
)

// EndLabel is above every label in use.
const EndLabel = shard.Label(1 << 63)

// Key returns the stored form of a key.
func Key(label shard.Label, key []byte) []byte {
	return AppendKey(make([]byte, 0, LabelSize+len(key)), label, key)
}

// AppendKey appends the stored form of a key to dst.
func AppendKey(dst []byte, label shard.Label, key []byte) []byte {
	return append(binary.BigEndian.AppendUint64(dst, uint64(label)), key...)
}

// Label returns the label of a stored key, or 0 if it is too short to have one.
func Label(key []byte) shard.Label {
	if len(key) < LabelSize {
		return 0
	}
	return shard.Label(binary.BigEndian.Uint64(key))
}

// UserKey returns a stored key without its label.
func UserKey(key []byte) []byte { return key[min(LabelSize, len(key)):] }

// UserValue returns an intact stored value without its checksum.
func UserValue(value []byte) []byte {
	n := len(value) - SumSize
	return value[:n:n]
}

// Put returns the op that stores a copy of key and value.
func Put(label shard.Label, key, value []byte) backend.Op {
	n := LabelSize + len(key)
	buf := append(AppendKey(make([]byte, 0, n+len(value)+SumSize), label, key), value...)
	buf = binary.BigEndian.AppendUint64(buf, checksum(buf[:n], value))
	return backend.Op{Key: buf[:n:n], Value: buf[n:]}
}

// Intact reports whether a stored record matches its checksum.
func Intact(key, value []byte) bool {
	return len(key) >= LabelSize && len(value) >= SumSize && checksum(key, UserValue(value)) == storedSum(value)
}

// checksum hashes key and value apart, so that they need not be adjacent. The
// mix is not linear, so two keys that swap values change a tally's sum.
func checksum(key, value []byte) uint64 {
	return mix(xxhash.Sum64(key) + mix(xxhash.Sum64(value)))
}

func mix(x uint64) uint64 {
	x = (x ^ x>>32) * 0x9e3779b97f4a7c15
	return x ^ x>>29
}

func storedSum(value []byte) uint64 {
	if len(value) < SumSize {
		return 0
	}
	return binary.BigEndian.Uint64(value[len(value)-SumSize:])
}

// A Tally sums records, in any order. Bytes counts users' keys and values only.
type Tally struct {
	Keys, Bytes int64
	Sum         uint64
}

// TallyOf returns the tally of one stored record, or of none if value is nil.
func TallyOf(key, value []byte) Tally {
	if value == nil {
		return Tally{}
	}
	return Tally{1, int64(len(key) - LabelSize + len(value) - SumSize), storedSum(value)}
}

// Plus returns the tally of both.
func (t Tally) Plus(u Tally) Tally { return Tally{t.Keys + u.Keys, t.Bytes + u.Bytes, t.Sum + u.Sum} }

// Minus returns the tally of t without u.
func (t Tally) Minus(u Tally) Tally { return Tally{t.Keys - u.Keys, t.Bytes - u.Bytes, t.Sum - u.Sum} }
