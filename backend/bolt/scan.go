package bolt

import (
	"bytes"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
)

var errDisorder = fmt.Errorf("%w: the file's keys are out of order", backend.ErrCorrupt)

// plausible keeps a damaged length from sizing a copy.
func plausible(key, value []byte) error {
	if len(key) > limits.Key || len(value) > limits.Value {
		return fmt.Errorf("%w: a page claims a key of %d bytes with a value of %d", backend.ErrCorrupt, len(key), len(value))
	}
	return nil
}

// scan visits r, and the damaged records that touch it.
//
// bbolt has no checksums on its pages, so a damaged key can mislead a search or
// end a scan early. A misled search always ends next to the key that misled it.
// So only an intact record on each side proves that nothing was missed.
func (f *file) scan(c *bbolt.Cursor, r backend.Range, visit func(key, value []byte) bool) error {
	damaged := func(k, v []byte) bool { return plausible(k, v) != nil || (f.intact != nil && !f.intact(k, v)) }
	below := func(k []byte) bool { return bytes.Compare(k, r.Start) < 0 }
	above := func(k []byte) bool { return r.End != nil && bytes.Compare(k, r.End) >= 0 }
	first, next, back, before, beyond, direction := c.First, c.Next, c.Prev, below, above, 1
	if r.Reverse {
		first, next, back, before, beyond, direction = c.Last, c.Prev, c.Next, above, below, -1
	}

	k, v := outside(c, r)
	for k != nil && damaged(k, v) {
		k, v = back()
	}
	switch {
	case k == nil:
		k, v = first()
	case !before(k):
		return errDisorder
	default:
		k, v = next()
	}
	var lastKey, lastValue []byte
	for ; k != nil; k, v = next() {
		if err := plausible(k, v); err != nil {
			return err
		}
		// A damaged pointer leads to a page of intact records that belong elsewhere.
		backwards := lastKey != nil && bytes.Compare(k, lastKey) != direction && !damaged(lastKey, lastValue)
		if (backwards || before(k)) && !damaged(k, v) {
			return errDisorder
		}
		if beyond(k) && !damaged(k, v) {
			return nil
		}
		lastKey, lastValue = k, v
		if !visit(k, v) {
			return nil
		}
	}
	return nil
}

// outside puts c on the last record that a scan of r would pass before its first.
func outside(c *bbolt.Cursor, r backend.Range) (key, value []byte) {
	if r.Reverse {
		if r.End == nil {
			return nil, nil
		}
		return c.Seek(r.End)
	}
	if k, _ := c.Seek(r.Start); k == nil {
		return c.Last()
	}
	return c.Prev()
}
