package bolt

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"math"
	"slices"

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
		leaf := leafPages(c, nil)
		if key := f.largest.Load(); key != nil {
			leaf = max(leaf, leafPages(c, *key))
		}
		if leaf > smallLeaf {
			reserve = 2 * leaf * pageSize
		}
		pages, err := f.freePages(c.Bucket().Tx(), leaf)
		reusable = pages * pageSize
		return err
	})
	return reusable, reserve
}

// noteLargest keeps the key of a commit's largest value, as a place where leaves are large.
func (f *file) noteLargest(ops []backend.Op) {
	if len(ops) > 0 {
		if op := slices.MaxFunc(ops, func(a, b backend.Op) int { return len(a.Value) - len(b.Value) }); len(op.Value) > pageSize {
			f.largest.Store(new(bytes.Clone(op.Key)))
		}
	}
}

// leafPages returns how many pages the largest leaf can have, among a few from a key on.
func leafPages(c *bbolt.Cursor, from []byte) int64 {
	const samples = 64
	var sizes [leafRecords]int64
	var sum, most int64
	k, v := c.Seek(from)
	for i := 0; k != nil && i < samples; i++ {
		size := int64(len(k) + len(v))
		sum, sizes[i%leafRecords] = sum+size-sizes[i%leafRecords], size
		most = max(most, sum)
		k, v = c.Next()
	}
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
