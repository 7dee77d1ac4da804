package record

import (
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
)

// Large is the size from which a stored value is worth some work to leave unread.
const Large = 16 << 10

// soundKeys holds fingerprints of large records that were intact: of the key, the length and the
// checksum. That is true of any store, so all share it. A new one replaces whatever has its slot.
var soundKeys [1 << 12]atomic.Uint64

// KeyIntact reports whether a stored record's key can be trusted, which is all that a search
// needs of the records beside the one that it is after. The checksum covers key and value
// together, so this is Intact, except that a large value is usually read only the first time.
func KeyIntact(key, stored []byte) bool {
	if len(stored) < Large {
		return Intact(key, stored)
	}
	fingerprint := mix(xxhash.Sum64(key)+mix(storedSum(stored)+uint64(len(stored)))) | 1
	slot := &soundKeys[fingerprint>>1%uint64(len(soundKeys))]
	if slot.Load() == fingerprint {
		return true
	}
	intact := Intact(key, stored)
	if intact {
		slot.Store(fingerprint)
	}
	return intact
}
