package bbolt

import (
	"bytes"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/format/record"
)

// A Bucket is a set of keys in order, each with a value or a nested bucket. It is valid
// until its transaction ends.
type Bucket struct {
	// FillPercent has no effect.
	FillPercent float64

	tx *Tx
	id bucketID
	// image is set, in place of id, if the database is a bbolt file that is read where it is.
	image *bolt.Bucket

	// A writable transaction has one handle for each bucket, which also has these.
	state   *bucketState
	parent  *Bucket
	fresh   bool // the transaction has created it
	touched bool // the transaction has written to it, or to one nested in it
}

// Tx returns the bucket's transaction.
func (b *Bucket) Tx() *Tx { return b.tx }

// Writable reports whether the bucket's transaction was begun for writing.
func (b *Bucket) Writable() bool { return b.tx.Writable() }

// Root returns a number that no other bucket of the database has. It is not that of a
// page, unless the database is a bbolt file that is read where it is.
func (b *Bucket) Root() uint64 {
	if b.image != nil {
		return must(fromImage(b.tx, func() uint64 { return uint64(b.image.Root()) }))
	}
	return uint64(b.id)
}

// RootPage is [Bucket.Root].
func (b *Bucket) RootPage() uint64 { return b.Root() }

// Get returns a key's value, or nil if the key is absent or names a nested bucket. An
// empty value is not nil. See [ReadError] for a read that fails.
func (b *Bucket) Get(key []byte) []byte {
	if b.image != nil {
		return must(fromImage(b.tx, func() []byte { return slices.Clip(bytes.Clone(b.image.Get(key))) }))
	}
	return must(b.tx.lookup(b.id, key)).value
}

// Put sets a key's value. It copies both.
func (b *Bucket) Put(key, value []byte) error {
	switch err := b.tx.writable(); {
	case err != nil:
		return err
	case len(key) == 0:
		return ErrKeyRequired
	case len(key) > MaxKeySize:
		return ErrKeyTooLarge
	case len(value) > MaxValueSize:
		return ErrValueTooLarge
	}
	if err := b.refuseNested(key); err != nil {
		return err
	}
	return b.put(key, entry{value: value})
}

// Delete removes a key, if it is there.
func (b *Bucket) Delete(key []byte) error {
	if err := b.tx.writable(); err != nil || len(key) == 0 || len(key) > MaxKeySize {
		return err
	}
	if err := b.refuseNested(key); err != nil {
		return err
	}
	return b.remove(key)
}

// refuseNested returns an error if a key names a nested bucket.
func (b *Bucket) refuseNested(key []byte) error {
	if b.state.flat {
		return nil
	}
	e, err := b.tx.lookup(b.id, key)
	if e.child != 0 {
		return ErrIncompatibleValue
	}
	return err
}

func (b *Bucket) put(key []byte, e entry) error {
	op, err := encode(b.tx.db, b.id, key, e)
	if err != nil {
		return err
	}
	b.tx.writes.added += int64(len(op.Key) + len(op.Value) - record.LabelSize - record.SumSize)
	return b.add(op, nil)
}

func (b *Bucket) remove(key []byte) error {
	w := &b.tx.db.writer
	w.scratch = b.id.appendKey(w.scratch[:0], key)
	return b.add(b.tx.db.parts.Encoder.Delete(w.scratch))
}

func (b *Bucket) setHead(h head) error {
	b.state.head = h
	return b.add(encode(b.tx.db, b.id, nil, h))
}

// Sequence returns the bucket's counter.
func (b *Bucket) Sequence() uint64 {
	if b.state != nil && b.tx.db != nil {
		return b.state.sequence
	} else if b.image != nil {
		return must(fromImage(b.tx, b.image.Sequence))
	}
	h, err := must(b.tx.source, b.tx.readable()).head(b.id)
	return must(h.sequence, b.tx.spoil(err))
}

// InSequence is [Bucket.Sequence].
func (b *Bucket) InSequence() uint64 { return b.Sequence() }

// SetSequence sets the bucket's counter.
func (b *Bucket) SetSequence(v uint64) error {
	if err := b.tx.writable(); err != nil {
		return err
	}
	return b.setHead(head{v, b.state.flat})
}

// NextSequence adds one to the bucket's counter, and returns it.
func (b *Bucket) NextSequence() (uint64, error) {
	if err := b.tx.writable(); err != nil {
		return 0, err
	}
	if err := b.SetSequence(b.state.sequence + 1); err != nil {
		return 0, err
	}
	return b.state.sequence, nil
}

// ForEach calls fn with each key in order, until it returns an error. A nested bucket has
// a nil value. fn may write to the bucket, and meets what it puts after the present key.
func (b *Bucket) ForEach(fn func(k, v []byte) error) error {
	return b.each(func(key []byte, e entry) error { return fn(key, e.value) })
}

// ForEachBucket calls fn with the name of each nested bucket in order, until it returns an error.
func (b *Bucket) ForEachBucket(fn func(k []byte) error) error {
	return b.each(func(key []byte, e entry) error {
		if e.child == 0 {
			return nil
		}
		return fn(key)
	})
}

func (b *Bucket) each(visit func(key []byte, e entry) error) error {
	if b.tx.db == nil {
		return ErrTxClosed
	}
	c := b.Cursor()
	key, e, err := c.first()
	for ; key != nil; key, e, err = c.next() {
		if err := visit(key, e); err != nil {
			return err
		}
	}
	return err
}
