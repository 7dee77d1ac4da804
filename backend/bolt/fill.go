package bolt

import (
	"bytes"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
)

// prefixSize is how much of a key says which series it belongs to: in a store, its label.
const prefixSize = 8

// fillFor returns how full to leave the pages that a commit of ascending ops splits.
//
// bbolt fills the first part of a split page that far, and gives the rest to a new page.
// Where keys arrive in runs, or at the end of a series, nothing will come between them, and
// full pages waste the least. Where they are scattered, a full page soon splits again and
// leaves a nearly empty one each time, so there it is best split in half.
func fillFor(root *bbolt.Bucket, ops []backend.Op) float64 {
	const samples, runLength, packed, halved = 12, 4, 1.0, 0.5
	c, inserts, scattered := root.Cursor(), 0, 0
	for i := 0; i < len(ops); i += len(ops)/samples + 1 {
		key := ops[i].Key
		next, _ := c.Seek(key)
		if ops[i].Value == nil || bytes.Equal(next, key) {
			continue
		}
		inserts++
		inRun := i+runLength < len(ops) && bytes.Compare(ops[i+runLength].Key, next) < 0
		if n := min(len(key), prefixSize); !inRun && bytes.HasPrefix(next, key[:n]) {
			scattered++
		}
	}
	// Half of this is also the size below which bbolt merges a page that has lost keys.
	if inserts == 0 {
		return 0.9
	}
	if 2*scattered > inserts {
		return halved
	}
	return packed
}
