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
	parts [64]struct {
		file *os.File
		out  *bufio.Writer
	}
}

const hashSize, noteSize = 16, 16 + 8

type repeat struct{ line, earlier int }

func (r *repeats) add(key []byte, line int) (err error) {
	sum := sha256.Sum256(key)
	part := &r.parts[int(sum[hashSize])%len(r.parts)]
	if part.file == nil {
		if part.file, err = os.CreateTemp("", "ringshard-import-"); err != nil {
			return err
		}
		part.out = bufio.NewWriter(part.file)
	}
	_, err = part.out.Write(binary.BigEndian.AppendUint64(sum[:hashSize], uint64(line)))
	return err
}

// count also returns the repeat with the lowest line.
func (r *repeats) count() (n int64, first repeat, err error) {
	for _, part := range r.parts {
		if part.file == nil {
			continue
		}
		if err := part.out.Flush(); err != nil {
			return 0, first, err
		}
		notes, err := io.ReadAll(io.NewSectionReader(part.file, 0, 1<<62))
		if err != nil {
			return 0, first, err
		}
		lines := make(map[[hashSize]byte]int, len(notes)/noteSize)
		for note := range slices.Chunk(notes, noteSize) {
			hash, line := [hashSize]byte(note), int(binary.BigEndian.Uint64(note[hashSize:]))
			if earlier, seen := lines[hash]; !seen {
				lines[hash] = line
			} else if n++; n == 1 || line < first.line {
				first = repeat{line, earlier}
			}
		}
	}
	return n, first, nil
}

func (r *repeats) close() (err error) {
	for _, part := range r.parts {
		if part.file != nil {
			err = errors.Join(err, part.file.Close(), os.Remove(part.file.Name()))
		}
	}
	return err
}
