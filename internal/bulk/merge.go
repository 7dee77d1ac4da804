package bulk

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/heaps"
	"github.com/ringshard/ringshard/internal/write"
)

var errRunDamaged = errors.New("the load's temporary file does not read back as written: check the disk, and load again")

// A cursor stands on a record of a run, and holds only its key.
type cursor struct {
	in     *bufio.Reader
	number int   // of its run
	left   int64 // records after this one
	place  int64 // of the record among the puts of its run
	head   [3]uint64
	key    []byte
	unread int // of the value
}

func newCursor(r *run, number, buffer int) *cursor {
	return &cursor{in: bufio.NewReaderSize(r.reader(), buffer), number: number, left: r.count}
}

// advance goes to the next record, and reports whether there is one.
func (c *cursor) advance() (bool, error) {
	if c.left == 0 {
		return false, nil
	}
	header, err := c.in.Peek(headerSize)
	if err != nil {
		return false, errors.Join(errRunDamaged, err)
	}
	keySize, valueSize := int(binary.BigEndian.Uint32(header)), int(binary.BigEndian.Uint32(header[4:]))
	if keySize < 0 || keySize > 2*write.MaxKeySize || valueSize < 0 || valueSize > 2*write.MaxValueSize {
		return false, errRunDamaged
	}
	c.place = int64(binary.BigEndian.Uint32(header[8:]))
	_, _ = c.in.Discard(headerSize) // it is in the buffer
	c.key, c.unread, c.left = slices.Grow(c.key[:0], keySize)[:keySize], valueSize, c.left-1
	if _, err := io.ReadFull(c.in, c.key); err != nil {
		return false, errors.Join(errRunDamaged, err)
	}
	c.head = headOf(c.key)
	return true, nil
}

func (c *cursor) size() int { return len(c.key) + c.unread }

// record reads the record into memory of its size, and checks it.
func (c *cursor) record(into []byte) (backend.Op, error) {
	n := copy(into, c.key)
	op := backend.Op{Key: into[:n:n], Value: into[n:]}
	if _, err := io.ReadFull(c.in, op.Value); err != nil || !record.Intact(op.Key, op.Value) {
		return op, errors.Join(errRunDamaged, err)
	}
	return op, nil
}

// A merge is the cursors of all runs, as a heap. Of equal keys, the latest comes first.
type merge []*cursor

func compareCursors(a, b *cursor) int {
	if order := compareHeads(&a.head, &b.head); order != 0 {
		return order
	}
	return cmp.Or(bytes.Compare(a.key, b.key), b.number-a.number)
}

func newMerge(runs []*run, buffer int) (m merge, err error) {
	for i, r := range runs {
		c := newCursor(r, i, buffer)
		if more, err := c.advance(); err != nil {
			return nil, err
		} else if more {
			m = append(m, c)
		}
	}
	slices.SortFunc(m, compareCursors) // a sorted slice is a heap
	return m, nil
}

// next reads the lowest key's latest record into memory from allocate, and passes over its others.
func (m *merge) next(allocate func(int) []byte) (op backend.Op, err error) {
	for err == nil && len(*m) > 0 && (op.Key == nil || bytes.Equal((*m)[0].key, op.Key)) {
		c := (*m)[0]
		if op.Key == nil {
			op, err = c.record(allocate(c.size()))
		} else { // it is checked too, since a damaged key could be another's
			_, err = c.record(make([]byte, c.size()))
		}
		more, failed := c.advance()
		if err = cmp.Or(err, failed); !more {
			last := len(*m) - 1
			(*m)[0], *m = (*m)[last], (*m)[:last]
		}
		heaps.SiftDown(*m, compareCursors)
	}
	return op, err
}
