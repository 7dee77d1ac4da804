package bolt

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"iter"
	"math"
	"slices"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
)

// leafRecords is how many records bbolt lets a leaf have before it splits it, however large
// they are. A commit copies each leaf that it changes, to pages that must be adjacent.
const leafRecords = 5

// Room returns the bytes of the file's free pages that commits will use before they take
// more of the disk. bbolt survives a full disk, so its only reserve is that for copying
// large leaves, without which it could not even delete.
func (f *file) Room(ctx context.Context) (reusable, reserve int64) {
	const smallLeaf = 32 // pages
	// What cannot be read counts as no room. The transaction keeps its list from being overwritten.
	_ = f.read(ctx, func(c *bbolt.Cursor) error {
		leaf := f.largest.leafPages(c)
		if leaf > smallLeaf {
			reserve = 2 * leaf * pageSize
		}
		pages, err := f.freePages(c.Bucket().Tx(), leaf)
		reusable = pages * pageSize
		return err
	})
	return reusable, reserve
}

// Fit returns how many of some ascending ops, and at least one, make a commit that copies no
// more than about so many bytes. The smallest change can lie beside the largest values.
func (f *file) Fit(ctx context.Context, ops []backend.Op, room int64) int {
	// A change copies a leaf and the branches above it, which the changes beside it share.
	const path, recordHeader = 3 * pageSize, 16
	fit := len(ops)
	_ = f.read(ctx, func(c *bbolt.Cursor) error { // the commit will meet what cannot be read
		var counted []byte
		for i, op := range ops {
			if op.Value != nil {
				room -= int64(recordHeader + len(op.Key) + len(op.Value))
			}
			if bytes.Compare(op.Key, counted) > 0 {
				room -= path
			}
			for k, v := range around(c, op.Key, leafRecords) {
				if bytes.Compare(k, counted) > 0 {
					counted, room = k, room-int64(recordHeader+len(k)+len(v))
					f.largest.note(k, v)
				}
			}
			if room < 0 {
				fit = max(i, 1)
				break
			}
		}
		return nil
	})
	return fit
}

// around yields the records that can share a large leaf with a key: a few before it, and
// n from it on. A nil key stands for the last. It ends at a damaged length.
func around(c *bbolt.Cursor, key []byte, n int) iter.Seq2[[]byte, []byte] {
	return func(yield func(k, v []byte) bool) {
		k, v := c.Seek(key)
		if k == nil || key == nil {
			k, v = c.Last()
		}
		for range leafRecords - 1 {
			if k, v = c.Prev(); k == nil {
				k, v = c.First()
				break
			}
			n++
		}
		for ; n > 0 && k != nil && plausible(k, v) == nil && yield(k, v); n-- {
			k, v = c.Next()
		}
	}
}

// largestLeaves remembers where a file's leaves are large, since a search would read all of it.
type largestLeaves struct {
	mu    sync.Mutex
	known []byte // where the last look found the largest
	noted []byte // the key of the largest value since then
	size  int    // of that value
}

func (l *largestLeaves) note(key, value []byte) {
	if len(value) <= pageSize {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(value) > l.size {
		l.noted, l.size = bytes.Clone(key), len(value)
	}
}

// noteLargest keeps the key of a commit's largest value, as a place where leaves are large.
func (f *file) noteLargest(ops []backend.Op) {
	if len(ops) > 0 {
		op := slices.MaxFunc(ops, func(a, b backend.Op) int { return len(a.Value) - len(b.Value) })
		f.largest.note(op.Key, op.Value)
	}
}

// leafPages returns how many pages the largest leaf can have, among a few at the places
// that are remembered, and at each end of the file.
func (l *largestLeaves) leafPages(c *bbolt.Cursor) int64 {
	const samples = 64
	l.mu.Lock()
	defer l.mu.Unlock()
	var most int64
	for _, place := range [][]byte{l.known, l.noted, {}, nil} {
		var sizes [leafRecords]int64
		var sum, i int64
		for k, v := range around(c, place, samples) {
			size := int64(len(k) + len(v))
			sum, sizes[i%leafRecords] = sum+size-sizes[i%leafRecords], size
			if i++; sum > most {
				most, l.known = sum, append(l.known[:0:0], k...)
			}
		}
	}
	l.noted, l.size = nil, 0
	return most/pageSize + 1
}

// freePages counts the free pages that lie in whole runs of some length.
func (f *file) freePages(tx *bbolt.Tx, length int64) (usable int64, err error) {
	const freeListAt, countAt, long = 48, 10, 0xFFFF
	var raw [pageHeaderSize]byte
	if _, err := f.watch.handle.ReadAt(raw[:8], int64(tx.ID()%2)*pageSize+freeListAt); err != nil {
		return 0, err
	}
	list := bufio.NewReader(io.NewSectionReader(f.watch.handle, int64(binary.NativeEndian.Uint64(raw[:]))*pageSize, math.MaxInt32))
	next := func() int64 {
		if err == nil {
			_, err = io.ReadFull(list, raw[:8])
		}
		return int64(binary.NativeEndian.Uint64(raw[:]))
	}
	if _, err := io.ReadFull(list, raw[:]); err != nil {
		return 0, err
	}
	count := int64(binary.NativeEndian.Uint16(raw[countAt:]))
	if count == long {
		count = next()
	}
	if length == 1 && err == nil {
		return count, nil
	}
	for previous, run := int64(0), int64(0); count > 0 && err == nil; count-- {
		id := next()
		if run++; id != previous+1 {
			run = 1
		}
		if previous = id; run == length {
			usable, run = usable+length, 0
		}
	}
	return usable, err
}
