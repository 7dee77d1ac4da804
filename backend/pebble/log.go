package pebble

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"
	"math/bits"
)

// Pebble's write-ahead logs and its manifest are runs of records, cut into chunks that
// cross no block's end. Pebble's own reader stops at the first bad chunk, and takes
// what follows for a torn write. This one reads on.

const (
	blockSize = 32 << 10
	// A chunk starts with its checksum, length and type. In a write-ahead log, whose file
	// may be a reused one, the log's number follows, and then perhaps a synced offset.
	lengthAt, typeAt, numberAt = 4, 6, 7
	longestHeader              = 19
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A logRecord is a batch of a write-ahead log, or an edit of a manifest.
type logRecord struct {
	data        []byte
	sound       bool // all of its chunks are there, and match their checksums
	afterDamage bool
	end         int // the offset after its last chunk
}

type chunk struct {
	payload            []byte
	size               int
	first, last, sound bool
}

// parseChunk reads the chunk at the start of block, if there is the header of one.
// The number of a manifest is 0.
func parseChunk(block []byte, number uint32) (c chunk, ok bool) {
	if len(block) <= typeAt || block[typeAt] < 1 || block[typeAt] > 12 {
		return c, false
	}
	layout, position := (block[typeAt]-1)/4, (block[typeAt]-1)%4 // whole, first, middle or last
	header := [...]int{numberAt, numberAt + 4, longestHeader}[layout]
	c.size = header + int(binary.LittleEndian.Uint16(block[lengthAt:]))
	if c.size > len(block) || (layout == 0) != (number == 0) || layout > 0 && binary.LittleEndian.Uint32(block[numberAt:]) != number {
		return c, false
	}
	masked := bits.RotateLeft32(crc32.Checksum(block[typeAt:c.size], castagnoli), 17) + 0xa282ead8
	c.payload, c.sound = block[header:c.size], masked == binary.LittleEndian.Uint32(block)
	c.first, c.last = position <= 1, position == 0 || position == 3
	return c, true
}

// logRecords yields every record of which a start is left. Its data is valid only until the next.
func logRecords(log []byte, number uint32) iter.Seq[logRecord] {
	return func(yield func(logRecord) bool) {
		var open logRecord
		var started, damaged, searching bool
		finish := func(whole bool) bool {
			if !started {
				return true
			}
			started, open.sound = false, open.sound && whole
			damaged = damaged || !open.sound
			return yield(open)
		}
		for at := 0; at < len(log); {
			toBoundary := blockSize - at%blockSize
			block := log[at:min(len(log), at+toBoundary)]
			c, ok := parseChunk(block, number)
			if !ok && toBoundary < longestHeader && len(bytes.TrimLeft(block, "\x00")) == 0 { // padding
				at += len(block)
				continue
			}
			if !ok || searching && !c.sound {
				if !finish(false) {
					return
				}
				damaged, searching = true, true
				at++
				continue
			}
			at, searching = at+c.size, false
			if c.first {
				if !finish(false) {
					return
				}
				open, started = logRecord{data: open.data[:0], sound: true, afterDamage: damaged}, true
			}
			damaged = damaged || !started
			open.data, open.sound, open.end = append(open.data, c.payload...), open.sound && c.sound, at
			if c.last && !finish(true) {
				return
			}
		}
		finish(false)
	}
}
