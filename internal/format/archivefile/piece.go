// Package archivefile is the format of an archive's pieces: segments, bases and their parts.
// Each is written once, whole:
//
//	"ringshard archive 2\n" ‖ length (4) ‖ header as JSON ‖ size (8) ‖ body ‖ checksum (8)
//
// The body is a DEFLATE stream that inflates to size bytes. The checksum covers the piece's
// name and then all that comes before it, so no piece passes for another.
package archivefile

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
)

const (
	signature = "ringshard archive "
	firstLine = signature + "2\n"
	// maxRatio is more than DEFLATE can reach.
	maxRatio = 1100
)

func checksum(name string, data []byte) uint64 {
	sum := xxhash.New()
	_, _ = sum.WriteString(name) // a hash cannot fail
	_, _ = sum.Write(data)
	return sum.Sum64()
}

func encode[Header any](name string, header Header, body []byte, packing Packing) ([]byte, error) {
	described, err := json.Marshal(header)
	if err != nil {
		return nil, err
	}
	start := binary.BigEndian.AppendUint32([]byte(firstLine), uint32(len(described)))
	data := binary.BigEndian.AppendUint64(append(start, described...), uint64(len(body)))
	if data, err = pack(data, body, packing); err != nil {
		return nil, err
	}
	return binary.BigEndian.AppendUint64(data, checksum(name, data)), nil
}

// Damaged returns the error for a piece that cannot be used.
func Damaged(name, how string) error {
	return fmt.Errorf("%w: the archive's piece %s %s", backend.ErrCorrupt, name, how)
}

func decode[Header any](name string, data []byte, header *Header) (body []byte, err error) {
	end := len(data) - 8
	if end < len(firstLine)+12 || checksum(name, data[:end]) != binary.BigEndian.Uint64(data[end:]) {
		return nil, Damaged(name, "fails its checksum")
	}
	rest, known := bytes.CutPrefix(data[:end], []byte(firstLine))
	if !known {
		return nil, fmt.Errorf("the archive's piece %s has a newer format: use a newer ringshard", name)
	}
	length, rest := uint64(binary.BigEndian.Uint32(rest)), rest[4:]
	if length+8 > uint64(len(rest)) || json.Unmarshal(rest[:length], header) != nil {
		return nil, Damaged(name, "has no header")
	}
	size, rest := binary.BigEndian.Uint64(rest[length:]), rest[length+8:]
	if size > maxRatio*uint64(len(rest)) {
		return nil, Damaged(name, "has an impossible size")
	}
	body = make([]byte, size)
	if _, err := io.ReadFull(flate.NewReader(bytes.NewReader(rest)), body); err != nil {
		return nil, Damaged(name, "cannot be inflated")
	}
	return body, nil
}
