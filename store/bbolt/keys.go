package bbolt

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/store"
)

// This file is how a database lies in one ordered store. Each bucket has an ID that is
// never used again, and its keys follow a prefix made from that:
//
//	prefix        →  the bucket's head: its sequence, and whether it has had a nested bucket
//	prefix ‖ key  →  0 ‖ value
//	prefix ‖ name →  1 ‖ the ID of a nested bucket
//
// So a cursor meets keys and nested buckets in one order, moving a bucket rewrites one
// entry, and deleting one is a range delete for each bucket in it. ID 0 holds the
// database's own records.

// The limits are lower than bbolt's, which are 32,768 bytes and 2 GiB. Shards on a server lower them further.
const (
	// MaxKeySize is the longest key or bucket name: 31,991 bytes.
	MaxKeySize = store.MaxKeySize - maxPrefixSize
	// MaxValueSize is the longest value: one byte less than 32 MiB.
	MaxValueSize = store.MaxValueSize - 1
)

type bucketID uint64

const (
	systemID bucketID = iota
	rootID

	maxPrefixSize = 9
)

// The database's own records, under systemID.
var (
	// formatKey marks a store as a database of this package, and says how it is laid out.
	formatKey, formatValue = []byte(marker.FormatKey[systemID.prefixSize():]), []byte(marker.FormatPrefix + "1")
	countersKey            = []byte("counters")
	parentsKey             = []byte("parents")
)

// appendKey appends a key as the store's user would see it. The prefix is the number of
// the ID's significant bytes and then those bytes, so prefixes sort as IDs do.
func (id bucketID) appendKey(dst, key []byte) []byte {
	size := id.prefixSize() - 1
	dst = append(dst, byte(size))
	for i := size - 1; i >= 0; i-- {
		dst = append(dst, byte(id>>(8*i)))
	}
	return append(dst, key...)
}

func (id bucketID) prefixSize() int { return 1 + (bits.Len64(uint64(id))+7)/8 }

// appendStored appends a key as the read path takes it.
func (id bucketID) appendStored(dst, key []byte) []byte {
	return id.appendKey(record.AppendKey(dst, 0, nil), key)
}

func (id bucketID) stored(key []byte) []byte {
	return id.appendStored(make([]byte, 0, record.LabelSize+maxPrefixSize+len(key)), key)
}

// keyIn undoes stored. Like a value, the key has no spare capacity, since programs append to both.
func (id bucketID) keyIn(stored []byte) []byte {
	return slices.Clip(stored[record.LabelSize+id.prefixSize():])
}

// entries returns the stored keys of a bucket, without its head.
func (id bucketID) entries() backend.Range {
	return backend.Range{Start: id.stored([]byte{0}), End: (id + 1).stored(nil)}
}

// bucketOf returns the ID in a stored key, if it has one.
func bucketOf(stored []byte) (id bucketID, found bool) {
	key := record.UserKey(stored)
	if len(key) == 0 || key[0] >= maxPrefixSize || len(key) <= int(key[0]) {
		return 0, false
	}
	for _, b := range key[1 : 1+key[0]] {
		id = id<<8 | bucketID(b)
	}
	return id, id.prefixSize() == 1+int(key[0])
}

const valueTag, bucketTag = 0, 1

// linkSize is the size of the record that leads to a nested bucket.
const linkSize = 9

// An entry is what a key leads to: a value, which is not nil, or a nested bucket. The zero entry is neither.
type entry struct {
	value []byte
	child bucketID
}

func (e entry) appendTo(dst []byte) []byte {
	if e.child != 0 {
		return binary.BigEndian.AppendUint64(append(dst, bucketTag), uint64(e.child))
	}
	return append(append(dst, valueTag), e.value...)
}

func parseEntry(stored, data []byte) (entry, error) {
	if len(data) > 0 && data[0] == valueTag {
		return entry{value: slices.Clip(data[1:])}, nil
	}
	if len(data) == linkSize && data[0] == bucketTag {
		if child := bucketID(binary.BigEndian.Uint64(data[1:])); child > rootID {
			return entry{child: child}, nil
		}
	}
	return entry{}, errForeign(stored)
}

func errForeign(stored []byte) error {
	return fmt.Errorf("%w: the record %.100q was not written through package bbolt", store.ErrCorrupt, record.UserKey(stored))
}

// A head is what a bucket has besides its entries.
type head struct {
	sequence uint64
	// flat means that no bucket was ever nested in it, so a write need not look for one.
	// The zero head, which stands for one that is missing, makes no such promise.
	flat bool
}

func (h head) appendTo(dst []byte) []byte {
	if dst = binary.BigEndian.AppendUint64(dst, h.sequence); h.flat {
		return append(dst, 1)
	}
	return append(dst, 0)
}

func parseHead(id bucketID, data []byte) (head, error) {
	if data == nil {
		return head{}, nil
	} else if len(data) != 9 {
		return head{}, errForeign(id.stored(nil))
	}
	return head{binary.BigEndian.Uint64(data), data[8] == 1}, nil
}

// counters are written with each commit.
type counters struct {
	lastTx     uint64
	lastBucket bucketID
}

// firstCounters are those of a new database. bbolt's first commit has ID 2.
var firstCounters = counters{lastTx: 1, lastBucket: rootID}

func (c counters) appendTo(dst []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, c.lastTx), uint64(c.lastBucket))
}

func parseCounters(data []byte) (counters, error) {
	if data == nil { // a repair or a salvage has dropped them
		return firstCounters, nil
	} else if len(data) != 16 {
		return counters{}, errForeign(systemID.stored(countersKey))
	}
	return counters{binary.BigEndian.Uint64(data), bucketID(binary.BigEndian.Uint64(data[8:]))}, nil
}
