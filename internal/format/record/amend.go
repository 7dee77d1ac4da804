package record

import (
	"encoding/binary"

	"github.com/ringshard/ringshard/backend"
)

// Amend overwrites the start of the user's value in an intact put, which nothing else is reading, and renews its checksum.
func Amend(put backend.Op, start []byte) {
	mask := uint64(0)
	if hasExpiry(put.Key, put.Value) {
		mask = expiryMask
	}
	copy(put.Value, start)
	binary.BigEndian.PutUint64(put.Value[len(put.Value)-SumSize:], checksum(put.Key, body(put.Value))^mask)
}
