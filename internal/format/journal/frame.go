package journal

import (
	"bytes"
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

const (
	magic      = "rsj1"
	headerSize = 40
)

// A header comes before each payload in a file. Frame 0 of an epoch holds the
// number of frames in the epoch before.
//
// A header of length 0 is a seal. One is written, but not synced, after each
// sync, and the next frame overwrites it. It shows that the frames before were
// once whole, so that damage to them is not taken for a torn tail.
//
// An index is stored in four bytes, which is plenty: an epoch's frames must all fit in memory.
type header struct {
	epoch, index uint64
	// unsynced is how many frames just before this one had not been synced when it was written.
	unsynced uint32
	length   uint32
	sum      uint64 // of the payload
}

// vouchesFor reports whether a frame of the same epoch was durable before h was written.
func (h header) vouchesFor(index uint64) bool { return index+uint64(h.unsynced) < h.index }

// append encodes h. Its checksum also covers the store and the offset, so that
// no stale or stored copy of a frame passes for one.
func (h header) append(dst []byte, store [16]byte, offset int64) []byte {
	start := len(dst)
	dst = binary.BigEndian.AppendUint64(append(dst, magic...), h.epoch)
	dst = binary.BigEndian.AppendUint32(dst, h.unsynced)
	dst = binary.BigEndian.AppendUint32(dst, uint32(h.index))
	dst = binary.BigEndian.AppendUint32(dst, h.length)
	dst = binary.BigEndian.AppendUint64(dst, h.sum)
	return binary.BigEndian.AppendUint64(dst, headerSum(dst[start:], store, offset))
}

func headerSum(fields []byte, store [16]byte, offset int64) uint64 {
	var buf [headerSize + 16]byte
	return xxhash.Sum64(binary.BigEndian.AppendUint64(append(append(buf[:0], fields...), store[:]...), uint64(offset)))
}

func parseHeader(p []byte, store [16]byte, offset int64) (h header, ok bool) {
	if len(p) < headerSize || !bytes.HasPrefix(p, []byte(magic)) || binary.BigEndian.Uint64(p[32:]) != headerSum(p[:32], store, offset) {
		return header{}, false
	}
	h = header{
		epoch:    binary.BigEndian.Uint64(p[4:]),
		unsynced: binary.BigEndian.Uint32(p[12:]),
		index:    uint64(binary.BigEndian.Uint32(p[16:])),
		length:   binary.BigEndian.Uint32(p[20:]),
		sum:      binary.BigEndian.Uint64(p[24:]),
	}
	return h, h.length <= MaxFrame
}
