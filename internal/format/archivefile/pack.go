package archivefile

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"
	"sync"
)

// A Packing says whether a body may be compressed. All bodies are read alike.
type Packing int

// The packings.
const (
	Compressed Packing = iota
	Stored
)

const (
	// A body above sampledSize is judged by some samples, which are spread over all of it.
	sampledSize         = 256 << 10
	samples, sampleSize = 8, 8 << 10
)

// deflaters are kept because each is over a megabyte.
var deflaters sync.Pool

// pack appends a body to dst as a DEFLATE stream. Compression takes most of the processor time
// of shipping, so a large body that would shrink by less than an eighth is stored as it is.
func pack(dst, body []byte, packing Packing) ([]byte, error) {
	if packing == Stored || (len(body) > sampledSize && !shrinks(body)) {
		return appendStored(dst, body), nil
	}
	return appendDeflated(dst, body)
}

func shrinks(body []byte) bool {
	sample := make([]byte, 0, samples*sampleSize)
	for i := range samples {
		sample = append(sample, body[len(body)/samples*i:][:sampleSize]...)
	}
	packed, err := appendDeflated(nil, sample)
	return err == nil && len(packed) <= len(sample)/8*7
}

func appendDeflated(dst, body []byte) (_ []byte, err error) {
	out := bytes.NewBuffer(dst)
	w, kept := deflaters.Get().(*flate.Writer)
	if kept {
		w.Reset(out)
	} else if w, err = flate.NewWriter(out, flate.BestSpeed); err != nil {
		return nil, err
	}
	_, err = w.Write(body)
	err = errors.Join(err, w.Close())
	w.Reset(io.Discard)
	deflaters.Put(w)
	return out.Bytes(), err
}

// appendStored writes DEFLATE's uncompressed blocks in one copy, and leaves room for a checksum. A block
// has a byte that says whether it is the last, its length, the complement of that, and its bytes.
func appendStored(dst, body []byte) []byte {
	const header, checksum = 5, 8
	dst = slices.Grow(dst, len(body)+header*(len(body)/math.MaxUint16+2)+checksum)
	for block := range slices.Chunk(body, math.MaxUint16) {
		dst = binary.LittleEndian.AppendUint16(append(dst, 0), uint16(len(block)))
		dst = binary.LittleEndian.AppendUint16(dst, ^uint16(len(block)))
		dst = append(dst, block...)
	}
	return append(dst, 1, 0, 0, 0xff, 0xff)
}
