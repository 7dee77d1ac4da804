package bbolt

// Tx.Size is a bound on the file of WriteTo, which pads that file to it. The bound needs the
// store's counts of records and bytes, and the number of parents: buckets that have had a nested
// one, and so take a page however small they are. The root is not counted among those.

import (
	"encoding/binary"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/boltfile"
)

// Size returns the number of bytes that [Tx.WriteTo] writes, without reading the data. That is about
// twice what the data needs. What has been deleted or replaced counts for up to 10 seconds more.
func (tx *Tx) Size() int64 { return must(must(tx, tx.readable()).bound()) }

// bound returns the same size for as long as the transaction lasts.
func (tx *Tx) bound() (int64, error) {
	if tx.db.image != nil {
		return tx.db.image.tx.Size(), nil
	} else if size := tx.size.Load(); size != 0 {
		return size, nil
	}
	parents, err := tx.parents()
	if err != nil {
		return 0, tx.spoil(err)
	}
	// A record has at least 3 bytes that the file has not: a prefix and a tag. That leaves the two records of a
	// bucket 16 bytes besides its name, and its head counts as an entry too. Those two make up for BucketBytes.
	const overhead = 3
	held := tx.source.Ceiling()
	tx.size.CompareAndSwap(0, boltfile.Bound(held.Keys, max(held.Bytes-overhead*held.Keys, 0), int64(parents)))
	return tx.size.Load(), nil
}

// A parentCount is the number of parents. It is written by the commits that change it.
type parentCount int64

func (n parentCount) appendTo(dst []byte) []byte {
	return binary.BigEndian.AppendUint64(dst, uint64(n))
}

// parents returns the number of parents as the transaction began.
func (tx *Tx) parents() (parentCount, error) {
	switch data, err := tx.source.get(systemID, parentsKey); {
	case len(data) == 8:
		return parentCount(binary.BigEndian.Uint64(data)), nil
	case err != nil && !errors.Is(err, backend.ErrCorrupt):
		return 0, err
	}
	// A database of format 2 has no count until a commit changes it, so all its states without one have the same.
	if counted := tx.db.countedParents.Load(); counted != nil {
		return *counted, nil
	}
	count, err := tx.source.countParents()
	if err == nil {
		tx.db.countedParents.Store(&count)
	}
	return count, err
}

// countParents reads the head of each bucket.
func (s source) countParents() (count parentCount, err error) {
	for id := rootID; ; {
		key, err := s.first(backend.Range{Start: (id + 1).stored(nil), End: allBuckets})
		if key == nil {
			return count, err
		}
		var found bool
		if id, found = bucketOf(key); !found || id+1 == 0 {
			return 0, errForeign(key)
		}
		h, err := s.head(id)
		if err != nil {
			return 0, err
		}
		if !h.flat {
			count++
		}
	}
}

// noteParents writes the new count of parents, if it has changed. A lower one is returned as an op that
// may be left out, since a full disk may still take a transaction that only deletes.
func (tx *Tx) noteParents() (optional []backend.Op, err error) {
	change := tx.writes.parents
	if change == 0 {
		return nil, nil
	}
	count, err := tx.parents()
	if errors.Is(err, backend.ErrCorrupt) { // damage elsewhere must not stop a commit
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	op, err := encode(tx.db, systemID, parentsKey, max(count+change, 0))
	if change < 0 {
		return []backend.Op{op}, err
	}
	return nil, tx.add(op, err)
}
