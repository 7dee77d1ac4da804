// Package record is the stored form of a key and its value:
//
//	label (8 bytes, big-endian) ‖ key  →  value ‖ checksum (8 bytes)
//
// A record that expires has a trailer before its checksum, which covers it:
//
//	label ‖ key  →  value ‖ Unix nanoseconds (8) ‖ marker (4) ‖ checksum XOR a constant
//
// The marker lets a reader pass over most values without hashing them. It is the
// checksum that tells such a record from a value that happens to end in the marker.
package record

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/shard"
)

// The bytes that storing adds to a key and to a value.
const (
	LabelSize  = 8
	SumSize    = 8
	ExpirySize = 12 // in a record that expires
)

const (
	expiryMarker = "\xe7ttl"
	expiryMask   = 0x6a09e667f3bcc909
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

// Split returns the user's value in an intact record, and when it expires: in Unix
// nanoseconds, or 0 for never.
func Split(key, stored []byte) (value []byte, expires int64) {
	value = body(stored)
	if !hasExpiry(key, stored) {
		return value, 0
	}
	n := len(value) - ExpirySize
	return value[:n:n], int64(binary.BigEndian.Uint64(value[n:]))
}

// Sizes returns the sizes of the user's key and value in a stored record.
func Sizes(key, stored []byte) (keySize, valueSize int) {
	if valueSize = len(stored) - SumSize; hasExpiry(key, stored) {
		valueSize -= ExpirySize
	}
	return len(key) - LabelSize, valueSize
}

// body returns a stored value without its checksum.
func body(stored []byte) []byte {
	n := len(stored) - SumSize
	return stored[:n:n]
}

func marked(stored []byte) bool {
	n := len(stored) - SumSize
	return n >= ExpirySize && string(stored[n-len(expiryMarker):n]) == expiryMarker
}

func hasExpiry(key, stored []byte) bool {
	return marked(stored) && checksum(key, body(stored))^storedSum(stored) == expiryMask
}

// Put returns the op that stores a copy of key and value.
func Put(label shard.Label, key, value []byte) backend.Op { return PutUntil(label, key, value, 0) }

// PutUntil is Put for a record that expires, unless expires is 0.
func PutUntil(label shard.Label, key, value []byte, expires int64) backend.Op {
	n, extra, mask := LabelSize+len(key), SumSize, uint64(0)
	if expires != 0 {
		extra, mask = SumSize+ExpirySize, expiryMask
	}
	buf := append(AppendKey(make([]byte, 0, n+len(value)+extra), label, key), value...)
	if expires != 0 {
		buf = append(binary.BigEndian.AppendUint64(buf, uint64(expires)), expiryMarker...)
	}
	buf = binary.BigEndian.AppendUint64(buf, checksum(buf[:n], buf[n:])^mask)
	return backend.Op{Key: buf[:n:n], Value: buf[n:]}
}

// Earlier returns the earlier of two expiry times, where 0 is never.
func Earlier(a, b int64) int64 {
	if a == 0 || (b != 0 && b < a) {
		return b
	}
	return a
}

// Intact reports whether a stored record matches its checksum.
func Intact(key, value []byte) bool {
	if len(key) < LabelSize || len(value) < SumSize {
		return false
	}
	difference := checksum(key, body(value)) ^ storedSum(value)
	return difference == 0 || (difference == expiryMask && marked(value))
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
