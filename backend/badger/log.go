package badger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"iter"
	"os"

	"github.com/dgraph-io/badger/v4/y"
)

// Badger's write-ahead logs (.mem) and value logs (.vlog) are runs of entries after a
// header. Badger's own reader stops at the first bad entry, and cuts the file off there.

const (
	logHeaderSize  = 20
	maxEntryHeader = 22

	// The flags of an entry.
	isPointer  = 1 << 1
	inCommit   = 1 << 6
	endsCommit = 1 << 7
)

// An entry is a write in a log. Its key ends in its version.
type entry struct {
	flags      byte
	key, value []byte
	sound      bool // it matches its checksum
}

func (e entry) version() uint64 { return y.ParseTs(e.key) }

// entryLayout returns where the key, the value and the checksum of the entry at the start
// of b begin, if its header is one that this package could have caused.
func entryLayout(b []byte) (key, value, sum int, ok bool) {
	if len(b) < 2 || b[1] != 0 { // the user's byte
		return 0, 0, 0, false
	}
	var keySize, valueSize, expires uint64
	key = 2
	for _, field := range []*uint64{&keySize, &valueSize, &expires} {
		var n int
		if *field, n = binary.Uvarint(b[key:]); n <= 0 {
			return 0, 0, 0, false
		}
		key += n
	}
	value = key + int(keySize)
	return key, value, value + int(valueSize), keySize > 8 && keySize <= 1<<16 && valueSize <= valueLogSize && expires == 0
}

// parseEntry returns the entry at the start of b and its size, which is 0 if there is none.
func parseEntry(b []byte) (e entry, size int) {
	key, value, sum, ok := entryLayout(b)
	if !ok || sum+crc32.Size > len(b) || bytes.IndexByte([]byte{prefix, garbageKey, triggerKey, '!'}, b[key]) < 0 {
		return e, 0
	}
	sound := crc32.Checksum(b[:sum], y.CastagnoliCrcTable) == binary.BigEndian.Uint32(b[sum:])
	return entry{b[0], b[key:value], b[value:sum], sound}, sum + crc32.Size
}

// logEntries yields the entries of a log, and reads on after damage. Where that has left
// no entry to yield, it yields one without a key.
func logEntries(log []byte) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		end := len(bytes.TrimRight(log, "\x00")) // the file is made at its full size
		for at, searching := logHeaderSize, false; at < end; at++ {
			e, size := parseEntry(log[at:])
			if (e.sound || !searching) && !yield(e) {
				return
			}
			if searching = !e.sound; e.sound {
				at += size - 1
			}
		}
	}
}

// A writeAheadLog is what a .mem file holds.
type writeAheadLog struct {
	committed []entry // what Badger replays
	rest      []entry // a commit without an end, or all from the first damage on
	damaged   bool
}

func readWriteAheadLog(path string) (log writeAheadLog, err error) {
	data, err := os.ReadFile(path)
	for e := range logEntries(data) {
		if log.damaged = log.damaged || !e.sound; e.key != nil && e.flags&endsCommit == 0 {
			log.rest = append(log.rest, e)
		}
		if !log.damaged && e.flags&inCommit == 0 {
			log.committed, log.rest = append(log.committed, log.rest...), log.rest[:0]
		}
	}
	return log, err
}

// checkValueLog returns where Badger would cut a value log off, and whether only zeros follow.
func checkValueLog(path string) (end int64, whole bool, err error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, false, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var buffer []byte
	read := func(at int64, n int) []byte {
		if cap(buffer) < n {
			buffer = make([]byte, n)
		}
		n, failed := f.ReadAt(buffer[:n], at)
		if failed != nil && !errors.Is(failed, io.EOF) {
			err = failed
		}
		return buffer[:n]
	}
	for end = logHeaderSize; ; {
		_, _, sum, ok := entryLayout(read(end, maxEntryHeader))
		if !ok {
			break
		}
		e, size := parseEntry(read(end, sum+crc32.Size))
		if !e.sound {
			break
		}
		end += int64(size)
	}
	const step = 256 << 10
	for at := end; err == nil; at += step {
		if rest := read(at, step); bytes.Count(rest, []byte{0}) != len(rest) || len(rest) < step {
			return end, bytes.Count(rest, []byte{0}) == len(rest), err
		}
	}
	return end, false, err
}

// A pointer is the place of a value in the value logs.
type pointer struct{ log, offset uint32 }

func pointerOf(flags byte, value []byte) (p pointer, ok bool) {
	if flags&isPointer == 0 || len(value) < 12 {
		return p, false
	}
	return pointer{binary.NativeEndian.Uint32(value), binary.NativeEndian.Uint32(value[8:])}, true
}
