package bbolt

import (
	"bytes"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/read"
)

// A Cursor walks a bucket's keys in order. A nested bucket has a nil value, and a nil key
// means that there is no key in that direction. See [ReadError] for a read that fails.
//
// It stands at a key and not in a page, so the transaction may write as it likes between
// two steps: the next one goes to the nearest key that exists then.
type Cursor struct {
	bucket *Bucket
	keys   backend.Range // the bucket's stored keys
	// at is the stored key at which it stands. It is nil before the first call, and
	// keys.End after a search that found nothing.
	at      []byte
	window  window
	scratch []byte
}

// A direction says which side of a boundary to search. A boundary lies just below the key that names it.
type direction int

const forward, backward direction = 1, -1

// Cursor returns a cursor that stands nowhere yet.
func (b *Bucket) Cursor() *Cursor {
	b.tx.cursors.Add(1)
	return &Cursor{bucket: b, keys: b.id.entries()}
}

// Bucket returns the cursor's bucket.
func (c *Cursor) Bucket() *Bucket { return c.bucket }

// First goes to the lowest key.
func (c *Cursor) First() (key, value []byte) { return found(c.jump(c.keys.Start, forward)) }

// Last goes to the highest key.
func (c *Cursor) Last() (key, value []byte) { return found(c.jump(c.keys.End, backward)) }

// Seek goes to the lowest key that is not below seek. If there is none, Prev goes to the highest.
func (c *Cursor) Seek(seek []byte) (key, value []byte) {
	if len(seek) == 0 {
		return c.First()
	}
	return found(c.jump(c.bucket.id.stored(seek), forward))
}

// Next goes to the next higher key. At the highest, it stays there and returns nil.
func (c *Cursor) Next() (key, value []byte) { return found(c.step(forward)) }

// Prev goes to the next lower key. At the lowest, it stays there and returns nil.
func (c *Cursor) Prev() (key, value []byte) { return found(c.step(backward)) }

func found(key []byte, e entry, err error) ([]byte, []byte) { return must(key, err), e.value }

// Delete removes the key at which the cursor stands. Next and Prev then go to its neighbours.
func (c *Cursor) Delete() error {
	if err := c.bucket.tx.writable(); err != nil || !c.keys.Contains(c.at) {
		return err
	}
	return c.bucket.Delete(c.bucket.id.keyIn(c.at))
}

// jump goes to the first key beyond a boundary, whose bytes it may keep.
func (c *Cursor) jump(boundary []byte, d direction) (key []byte, e entry, err error) {
	if err := c.bucket.tx.readable(); err != nil {
		return nil, e, err
	}
	from, state := boundary, c.bucket.state
	if state != nil {
		from = state.gaps.skip(boundary, d)
	}
	it, err := c.search(from, d)
	if state != nil && err == nil {
		state.gaps.note(c.between(boundary, it.Key, d))
	}
	c.at = c.keys.End
	return c.arrive(it, err)
}

// step goes to the neighbour of the key at which the cursor stands.
func (c *Cursor) step(d direction) (key []byte, e entry, err error) {
	tx := c.bucket.tx
	if err := tx.readable(); err != nil || c.at == nil {
		return nil, e, err
	}
	if !tx.hasWritten() {
		if it := c.window.neighbour(c.at, d); it != nil {
			return c.arrive(*it, nil)
		}
	}
	it, err := c.search(c.past(c.at, d), d)
	if it.Key == nil && err == nil && d == backward {
		_, _, err = c.jump(c.keys.Start, forward) // the key at which it stood may be gone
		return nil, e, err
	}
	return c.arrive(it, err)
}

func (c *Cursor) arrive(it read.Item, err error) (key []byte, e entry, _ error) {
	if it.Key != nil && err == nil {
		if e, err = parseEntry(it.Key, it.Value); err == nil {
			c.at = it.Key
			return c.bucket.id.keyIn(it.Key), e, nil
		}
	}
	return nil, entry{}, c.bucket.tx.spoil(err)
}

// past returns the boundary just beyond a key. It is valid until the next call.
func (c *Cursor) past(key []byte, d direction) []byte {
	if d == backward {
		return key
	}
	c.scratch = append(append(c.scratch[:0], key...), 0)
	return c.scratch
}

// between returns the keys beyond a boundary, up to a key or, if that is nil, to the bucket's end.
func (c *Cursor) between(boundary, key []byte, d direction) backend.Range {
	r := beyond(c.keys, boundary, d)
	if key != nil && d == forward {
		r.End = key
	} else if key != nil {
		r.Start = c.past(key, forward)
	}
	return r
}

// beyond returns the part of a range that lies on one side of a boundary.
func beyond(keys backend.Range, boundary []byte, d direction) backend.Range {
	if d == forward {
		return backend.Range{Start: boundary, End: keys.End}
	}
	return backend.Range{Start: keys.Start, End: boundary, Reverse: true}
}

// search returns the first record beyond a boundary, or the zero item. It lays the
// transaction's own writes, which it looks up afresh, over the window, which they never change.
func (c *Cursor) search(boundary []byte, d direction) (read.Item, error) {
	b := c.bucket
	for {
		var below, own read.Item
		if !b.fresh && (b.state == nil || !b.state.deleted) {
			var err error
			if below, err = c.window.search(b.tx.source, c.keys, boundary, d); err != nil {
				return own, err
			}
		}
		if b.tx.hasWritten() {
			_ = b.tx.inner.Own().Scan(background, beyond(c.keys, boundary, d), func(key, stored []byte) bool { // it never fails
				own.Key, own.Value = key, stored
				return false
			})
		}
		switch {
		case own.Key == nil || (below.Key != nil && bytes.Compare(own.Key, below.Key) == int(d)):
			return below, nil
		case own.Value != nil:
			return read.Item{Key: bytes.Clone(own.Key), Value: ownValue(own.Key, own.Value)}, nil
		}
		boundary = c.past(own.Key, d)
	}
}
