package transfer

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
)

// repeats finds repeated keys in little memory. It deals their hashes to
// temporary files, and looks at one file at a time.
type repeats struct {
	dir   string // for the files, which the caller removes
	parts [64]struct {
		file *os.File
		out  *bufio.Writer
	}
}

const hashSize, recordSize = 16, 16 + 8

// A repeat is two positions, such as lines, that have the same key.
type repeat struct{ position, earlier int }

func (r *repeats) add(key []byte, position int) (err error) {
	sum := sha256.Sum256(key)
	part := &r.parts[int(sum[hashSize])%len(r.parts)]
	if part.file == nil {
		if part.file, err = os.CreateTemp(r.dir, "keys-"); err != nil {
			return err
		}
		part.out = bufio.NewWriter(part.file)
	}
	_, err = part.out.Write(binary.BigEndian.AppendUint64(sum[:hashSize], uint64(position)))
	return err
}

// count also returns the repeat with the lowest position.
func (r *repeats) count() (n int64, first repeat, err error) {
	for _, part := range r.parts {
		if part.file == nil {
			continue
		}
		if err := part.out.Flush(); err != nil {
			return 0, first, err
		}
		records, err := io.ReadAll(io.NewSectionReader(part.file, 0, 1<<62))
		if err != nil {
			return 0, first, err
		}
		positions := make(map[[hashSize]byte]int, len(records)/recordSize)
		for record := range slices.Chunk(records, recordSize) {
			hash, position := [hashSize]byte(record), int(binary.BigEndian.Uint64(record[hashSize:]))
			if earlier, seen := positions[hash]; !seen {
				positions[hash] = position
			} else if n++; n == 1 || position < first.position {
				first = repeat{position, earlier}
			}
		}
	}
	return n, first, nil
}

func (r *repeats) close() (err error) {
	for _, part := range r.parts {
		if part.file != nil {
			err = errors.Join(err, part.file.Close())
		}
	}
	return err
}
