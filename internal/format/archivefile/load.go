package archivefile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/cespare/xxhash/v2"
)

const (
	// trustedSize is how much of a piece is held in memory before its checksum is known to be right.
	trustedSize = 40 << 20
	// maxSize is far more than a piece can have, and only ends the reading of what has no end.
	maxSize = 8 << 30
)

// Intact reports whether the bytes of a piece agree with its checksum.
func Intact(name string, data []byte) bool {
	end := len(data) - 8
	return end >= 0 && checksum(name, data[:end]) == binary.BigEndian.Uint64(data[end:])
}

// Load returns the bytes of a piece. Damage can give a file any size, so a large
// piece is read twice: once to check it in little memory, and once to keep it.
func Load(name string, open func() (io.ReadCloser, error)) ([]byte, error) {
	first, err := open()
	if err != nil {
		return nil, err
	}
	defer func() { _ = first.Close() }() // it was only read
	data, err := io.ReadAll(io.LimitReader(first, trustedSize))
	if err != nil || len(data) < trustedSize {
		return data, err
	}
	size, err := check(name, io.MultiReader(bytes.NewReader(data), first))
	if err != nil {
		return nil, err
	}
	second, err := open()
	if err != nil {
		return nil, err
	}
	defer func() { _ = second.Close() }()
	data = make([]byte, size)
	_, err = io.ReadFull(second, data)
	return data, err
}

// check reads a piece to its end, and returns its size if it agrees with its checksum.
func check(name string, piece io.Reader) (size int64, err error) {
	sum := xxhash.New()
	_, _ = sum.WriteString(name) // a hash cannot fail
	// The last 8 bytes so far stay in the buffer, since they may be the checksum.
	buffer, held := make([]byte, 256<<10), 0
	for err == nil && size <= maxSize {
		var n int
		n, err = piece.Read(buffer[held:])
		size, held = size+int64(n), held+n
		if held > 8 {
			_, _ = sum.Write(buffer[:held-8])
			held = copy(buffer, buffer[held-8:held])
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	if sum.Sum64() != binary.BigEndian.Uint64(buffer) {
		return 0, Damaged(name, "fails its checksum")
	}
	return size, nil
}
