package bulk

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// An entry is a record in a run that is being filled. It repeats the start of its
// key, which settles most comparisons without a look into the buffer.
type entry struct {
	head                [3]uint64
	offset, key, stored uint32
}

func headOf(key []byte) (head [3]uint64) {
	var start [24]byte
	copy(start[:], key)
	return [3]uint64{binary.BigEndian.Uint64(start[:]), binary.BigEndian.Uint64(start[8:]), binary.BigEndian.Uint64(start[16:])}
}

func compareHeads(a, b *[3]uint64) int {
	for i := range a {
		if a[i] != b[i] {
			return cmp.Compare(a[i], b[i])
		}
	}
	return 0
}

// headerSize is what comes before each record of a run: the sizes of its key and its value, and its
// place in the order in which the puts came.
const headerSize = 12

// A run is consecutive puts of a load. Once it is sorted, the last put of a key comes first. The
// others stay, so that the journal can be given the puts just as they came.
type run struct {
	count int64 // of puts
	size  int64 // that they would take in a pending table
	began time.Time

	// It is in memory until it has been written, and then in a section of the file.
	buffer  []byte
	entries []entry
	section *io.SectionReader
}

func (r *run) key(e *entry) []byte { return r.buffer[e.offset+headerSize:][:e.key] }

func (r *run) sort() {
	slices.SortFunc(r.entries, func(a, b entry) int {
		if order := compareHeads(&a.head, &b.head); order != 0 {
			return order
		}
		return cmp.Or(bytes.Compare(r.key(&a), r.key(&b)), cmp.Compare(b.offset, a.offset))
	})
}

// A bufferReader reads a sorted run that is in memory.
type bufferReader struct {
	buffer, rest []byte
	entries      []entry
}

func (b *bufferReader) Read(p []byte) (n int, err error) {
	for n < len(p) {
		if len(b.rest) == 0 {
			if len(b.entries) == 0 {
				return n, io.EOF
			}
			e := b.entries[0]
			b.rest, b.entries = b.buffer[e.offset:][:headerSize+e.key+e.stored], b.entries[1:]
		}
		copied := copy(p[n:], b.rest)
		n, b.rest = n+copied, b.rest[copied:]
	}
	return n, nil
}

func (r *run) reader() io.Reader {
	if r.section != nil {
		return io.NewSectionReader(r.section, 0, r.section.Size())
	}
	return &bufferReader{buffer: r.buffer, entries: r.entries}
}

// ops returns the run's puts, in the order in which they came.
func (r *run) ops() ([]backend.Op, error) {
	ops := make([]backend.Op, r.count)
	for c := newCursor(r, 0, 64<<10); ; {
		more, err := c.advance()
		if !more {
			return ops, err
		}
		if c.place >= r.count || ops[c.place].Key != nil {
			return nil, errRunDamaged
		}
		if ops[c.place], err = c.record(make([]byte, c.size())); err != nil {
			return nil, err
		}
	}
}

// A sorter fills one run while it sorts and writes the one before.
type sorter struct {
	file    disk.TempFile
	limit   int64 // of a run's size
	size    int64 // of the records in runs
	expiry  int64 // the earliest
	runs    []*run
	current *run

	writing sync.WaitGroup
	// These belong to the goroutine that writes, while there is one.
	end    int64
	spare  run // the memory of the last run that was written
	failed bool
}

func newSorter(file disk.TempFile, limit int64) *sorter {
	return &sorter{file: file, limit: limit, current: &run{began: time.Now()}}
}

// readBuffer returns the memory that each run takes during a merge.
func (s *sorter) readBuffer() int { return int(min(max(s.limit/512, 512), 64<<10)) }

// add copies a put into the current run, and reports whether that is full.
func (s *sorter) add(op backend.Op) bool {
	r := s.current
	if r.buffer == nil {
		r.buffer = make([]byte, 0, s.limit)
	}
	r.entries = append(r.entries, entry{headOf(op.Key), uint32(len(r.buffer)), uint32(len(op.Key)), uint32(len(op.Value))})
	r.buffer = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(r.buffer, uint32(len(op.Key))), uint32(len(op.Value)))
	r.buffer = binary.BigEndian.AppendUint32(r.buffer, uint32(r.count))
	r.buffer = append(append(r.buffer, op.Key...), op.Value...)
	_, expires := record.Split(op.Key, op.Value)
	r.count, r.size, s.expiry = r.count+1, r.size+pending.Size(op), record.Earlier(s.expiry, expires)
	s.size += int64(len(op.Key) + len(op.Value))
	return r.size >= s.limit
}

// spill starts the next run, and writes the current one in the background. It reports
// false, and does nothing, if the run before could not be written and so is still in memory.
func (s *sorter) spill() bool {
	if s.writing.Wait(); s.failed {
		return false
	}
	r := s.current
	s.runs, s.current = append(s.runs, r), &run{began: time.Now(), buffer: s.spare.buffer[:0], entries: s.spare.entries[:0]}
	s.writing.Go(func() {
		r.sort()
		s.spare = s.write(r)
	})
	return true
}

// write moves a sorted run to the file, and returns its memory. If that fails, the run keeps it.
func (s *sorter) write(r *run) (freed run) {
	release, err := headroom.Take(context.Background(), filepath.Dir(s.file.Name()), int64(len(r.buffer)), headroom.Optional)
	if s.failed = err != nil; s.failed {
		return freed
	}
	defer release()
	n, err := io.CopyBuffer(io.NewOffsetWriter(s.file, s.end), r.reader(), make([]byte, 256<<10))
	if s.failed = err != nil; !s.failed {
		freed = run{buffer: r.buffer, entries: r.entries}
		r.section, r.buffer, r.entries, s.end = io.NewSectionReader(s.file, s.end, n), nil, nil, s.end+n
	}
	return freed
}

// finish returns all the runs, sorted, oldest first.
func (s *sorter) finish() []*run {
	s.current.sort()
	s.writing.Wait()
	s.spare = run{}
	return append(s.runs, s.current)
}

func (s *sorter) close() {
	s.writing.Wait()
	s.file.Discard()
}
