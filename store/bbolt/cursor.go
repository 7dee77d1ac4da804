package bbolt

import (
	"bytes"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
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
	window  *window // nil until it is needed
	scratch []byte
	image   *bolt.Cursor // in place of all that, in a bbolt file that is read where it is

	space [2*(record.LabelSize+maxPrefixSize) + 46]byte // for keys, and for scratch if that is short
}

// A window is what a cursor has read ahead. One that has come to the end of its bucket leaves it to
// the transaction's next cursor. Buckets that were made one after the other lie side by side, so a
// walk over many small ones needs few reads.
type window struct {
	read.Window
	bucket bucketID // that it was last used for
}

// nearby is how many buckets a walk may pass over, and still gain by reading through them.
const nearby = 8

// allBuckets is above the stored keys of every bucket.
var allBuckets = record.Key(0, []byte{maxPrefixSize})

// A direction is that of a search from a boundary. A boundary lies just below the key that names it.
type direction bool

const forward, backward direction = false, true

// Cursor returns a cursor that stands nowhere yet.
func (b *Bucket) Cursor() *Cursor {
	b.tx.cursors.Add(1)
	c := &Cursor{bucket: b}
	if b.image != nil {
		c.image = b.image.Cursor()
		return c
	}
	start := b.id.appendStored(c.space[:0], []byte{0})
	end := (b.id + 1).appendStored(start[len(start):], nil)
	c.keys, c.scratch = backend.Range{Start: start, End: end}, end[len(end):]
	return c
}

// Bucket returns the cursor's bucket.
func (c *Cursor) Bucket() *Bucket { return c.bucket }

// First goes to the lowest key.
func (c *Cursor) First() (key, value []byte) { return found(c.first()) }

func (c *Cursor) first() (key []byte, e entry, err error) {
	if c.image != nil {
		return c.moveInImage((*bolt.Cursor).First)
	}
	return c.jump(c.keys.Start, forward)
}

// Last goes to the highest key.
func (c *Cursor) Last() (key, value []byte) {
	if c.image != nil {
		return found(c.moveInImage((*bolt.Cursor).Last))
	}
	return found(c.jump(c.keys.End, backward))
}

// Seek goes to the lowest key that is not below seek. If there is none, Prev goes to the highest.
func (c *Cursor) Seek(seek []byte) (key, value []byte) {
	if len(seek) == 0 || c.bucket.tx.db == nil {
		return c.First()
	} else if c.image != nil {
		return found(c.moveInImage(func(c *bolt.Cursor) ([]byte, []byte) { return c.Seek(seek) }))
	}
	c.scratch = c.bucket.id.appendStored(c.scratch[:0], seek)
	c.ownWindow().Try(background, c.source(), c.scratch)
	return found(c.jump(c.scratch, forward))
}

// Next goes to the next higher key. At the highest, it stays there and returns nil.
func (c *Cursor) Next() (key, value []byte) { return found(c.next()) }

func (c *Cursor) next() (key []byte, e entry, err error) {
	if c.image != nil {
		return c.moveInImage((*bolt.Cursor).Next)
	}
	return c.step(forward)
}

// Prev goes to the next lower key. At the lowest, it stays there and returns nil.
func (c *Cursor) Prev() (key, value []byte) {
	if c.image != nil {
		return found(c.moveInImage((*bolt.Cursor).Prev))
	}
	return found(c.step(backward))
}

func found(key []byte, e entry, err error) ([]byte, []byte) { return must(key, err), e.value }

// Delete removes the key at which the cursor stands. Next and Prev then go to its neighbours.
func (c *Cursor) Delete() error {
	if err := c.bucket.tx.writable(); err != nil || !c.keys.Contains(c.at) {
		return err
	}
	return c.bucket.Delete(c.bucket.id.keyIn(c.at))
}

// jump goes to the first key beyond a boundary.
func (c *Cursor) jump(boundary []byte, d direction) (key []byte, e entry, err error) {
	if err := c.bucket.tx.readable(); err != nil {
		return nil, e, err
	}
	it, err := c.search(boundary, d)
	c.at = c.keys.End
	return c.arrive(it, err)
}

// step goes to the neighbour of the key at which the cursor stands.
func (c *Cursor) step(d direction) (key []byte, e entry, err error) {
	tx := c.bucket.tx
	if err := tx.readable(); err != nil || c.at == nil {
		return nil, e, err
	}
	if c.window != nil && !tx.hasWritten() {
		if it := c.window.Beside(c.at, d == backward); it != nil && c.reaches(it.Key, d) {
			return c.arrive(it, nil)
		}
	}
	boundary := c.at
	if d == forward {
		c.scratch = append(append(c.scratch[:0], c.at...), 0)
		boundary = c.scratch
	}
	it, err := c.search(boundary, d)
	if it == nil && err == nil && d == backward {
		_, _, err = c.jump(c.keys.Start, forward) // the key at which it stood may be gone
		return nil, e, err
	}
	return c.arrive(it, err)
}

// reaches reports whether a step has stayed in the bucket.
func (c *Cursor) reaches(key []byte, d direction) bool {
	if d == backward {
		return bytes.Compare(key, c.keys.Start) >= 0
	}
	return bytes.Compare(key, c.keys.End) < 0
}

func (c *Cursor) arrive(it *read.Item, err error) (key []byte, e entry, _ error) {
	if it != nil && err == nil {
		if e, err = parseEntry(it.Key, it.Value); err == nil {
			c.at = it.Key
			return c.bucket.id.keyIn(it.Key), e, nil
		}
	}
	return nil, entry{}, c.bucket.tx.spoil(err)
}

// search returns the first record beyond a boundary, or nil.
func (c *Cursor) search(boundary []byte, d direction) (*read.Item, error) {
	keys := backend.Range{Start: boundary, End: c.keys.End}
	if d == backward {
		keys = backend.Range{Start: c.keys.Start, End: boundary, Reverse: true}
	}
	tx := c.bucket.tx
	it, err := c.ownWindow().First(background, c.source(), tx.inner.Own(), keys)
	if it == nil && d == forward {
		tx.spareWindow.Store(c.window)
		c.window = nil
	}
	return it, err
}

// source returns what lies below the transaction's writes, or nil if the bucket has nothing there.
func (c *Cursor) source() *read.Source {
	if c.bucket.fresh {
		return nil
	}
	return c.bucket.tx.source.Source
}

func (c *Cursor) ownWindow() *window {
	if c.window != nil {
		return c.window
	}
	id := c.bucket.id
	if c.window = c.bucket.tx.spareWindow.Swap(nil); c.window == nil {
		c.window = &window{bucket: id}
	}
	if c.window.Horizon = nil; id > c.window.bucket && id <= c.window.bucket+nearby {
		c.window.Horizon = allBuckets
	}
	c.window.bucket = id
	return c.window
}
