package bbolt

import (
	"cmp"
	"errors"
	"fmt"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ringshard/ringshard/backend"
)

// Bucket returns a nested bucket, or nil if there is none of that name.
func (b *Bucket) Bucket(name []byte) *Bucket {
	if b.image != nil {
		return must(b.openInImage(name))
	}
	return must(b.open(must(b.find(name)).child))
}

// follow returns the nested bucket that one of b's entries leads to, or nil for a value.
func (b *Bucket) follow(name []byte, e entry) (*Bucket, error) {
	if e.child == imageChild && b.image != nil {
		return b.openInImage(name)
	}
	return b.open(e.child)
}

// find is a lookup of a key that is likely to name a bucket.
func (b *Bucket) find(name []byte) (entry, error) {
	tx := b.tx
	if err := tx.readable(); err != nil {
		return entry{}, err
	}
	if id := tx.names.get(b.id, name, tx.source.Seq); id != 0 {
		return entry{child: id}, nil
	}
	e, err := tx.lookup(b.id, name)
	if e.child != 0 {
		tx.names.put(b.id, name, sighting{e.child, tx.source.Seq})
	}
	return e, err
}

// open returns the handle of a nested bucket, or nil for ID 0.
func (b *Bucket) open(id bucketID) (child *Bucket, err error) {
	if id == 0 {
		return nil, nil
	}
	tx := b.tx
	var state *bucketState
	if tx.writes != nil {
		if state, err = tx.db.writer.state(id, tx.source); err != nil {
			return nil, tx.spoil(err)
		}
		if state.handle != nil && state.handle.tx == tx {
			return state.handle, nil
		}
	}
	if child = &tx.first; tx.firstTaken.Swap(true) {
		child = new(Bucket)
	}
	if *child = (Bucket{FillPercent: DefaultFillPercent, tx: tx, id: id, state: state, parent: b}); state != nil {
		state.handle = child
	}
	return child, nil
}

// CreateBucket makes a nested bucket. It returns [ErrBucketExists] if there is one of
// that name, and [ErrIncompatibleValue] if the name has a value.
func (b *Bucket) CreateBucket(key []byte) (*Bucket, error) { return b.create(key, ErrBucketExists) }

// CreateBucketIfNotExists is [Bucket.CreateBucket], but returns the bucket if it exists.
func (b *Bucket) CreateBucketIfNotExists(key []byte) (*Bucket, error) { return b.create(key, nil) }

func (b *Bucket) create(name []byte, ifExists error) (*Bucket, error) {
	switch err := b.tx.writable(); {
	case err != nil:
		return nil, err
	case len(name) == 0:
		return nil, ErrBucketNameRequired
	case len(name) > MaxKeySize:
		return nil, ErrKeyTooLarge
	}
	switch e, err := b.find(name); {
	case err != nil:
		return nil, err
	case e.value != nil:
		return nil, ErrIncompatibleValue
	case e.child != 0 && ifExists != nil:
		return nil, ifExists
	case e.child != 0:
		return b.open(e.child)
	}
	counters := &b.tx.writes.counters
	counters.lastBucket++
	if err := b.link(name, counters.lastBucket); err != nil {
		return nil, err
	}
	b.tx.db.writer.buckets[counters.lastBucket] = new(bucketState)
	child, err := b.open(counters.lastBucket)
	if err == nil {
		child.fresh, err = true, child.setHead(head{flat: true})
	}
	if err != nil {
		return nil, err
	}
	return child, nil
}

// link gives a bucket a name in b.
func (b *Bucket) link(name []byte, child bucketID) error {
	if err := b.put(name, entry{child: child}); err != nil || !b.state.flat {
		return err
	}
	if b.id != rootID && !b.state.deleted {
		b.tx.writes.parents++
	}
	return b.setHead(head{sequence: b.state.sequence})
}

// unlink takes a nested bucket's name away.
func (b *Bucket) unlink(name []byte) error {
	b.tx.writes.removedName = true
	b.tx.names.remove(b.id, name)
	return b.remove(name)
}

// existing returns the nested bucket that a write is aimed at.
func (b *Bucket) existing(name []byte) (*Bucket, error) {
	switch e, err := b.find(name); {
	case err != nil:
		return nil, err
	case e.child != 0:
		return b.open(e.child)
	case e.value != nil:
		return nil, ErrIncompatibleValue
	}
	if len(name) == 0 { // in an empty bucket, bbolt takes the blank name for a key
		c := b.Cursor()
		if first, _, err := c.jump(c.keys.Start, forward); first == nil {
			return nil, cmp.Or(err, ErrIncompatibleValue)
		}
	}
	return nil, ErrBucketNotFound
}

// DeleteBucket deletes a nested bucket, and all that is in it. That takes about as long
// as a Put, whatever its size, unless it has had nested buckets: then it is read to find them.
func (b *Bucket) DeleteBucket(key []byte) error {
	if err := b.tx.writable(); err != nil {
		return err
	}
	child, err := b.existing(key)
	if err == nil {
		err = child.drop()
	}
	if err != nil {
		return err
	}
	return b.unlink(key)
}

// drop deletes the records of a bucket and of those below it.
func (b *Bucket) drop() error {
	if !b.state.flat {
		err := b.each(func(name []byte, e entry) error {
			child, err := b.open(e.child)
			if child == nil {
				return err
			}
			b.tx.names.remove(b.id, name)
			return child.drop()
		})
		if err != nil {
			return err
		}
	}
	if !b.state.flat && !b.state.deleted {
		b.tx.writes.parents--
	}
	b.tx.db.bucketStats.touch(b)
	b.state.deleted, b.tx.writes.begun = true, true
	records := backend.Range{Start: b.id.appendKey(nil, nil), End: (b.id + 1).appendKey(nil, nil)}
	return b.tx.add(b.tx.db.parts.Encoder.DeleteRange(records))
}

var errMoveIntoItself = fmt.Errorf("%w: a bucket cannot be moved into itself, or into one nested in it", errors.ErrUnsupported)

// MoveBucket moves a nested bucket, under the same name, into another bucket of the same
// transaction. That takes about as long as a Put, whatever its size.
func (b *Bucket) MoveBucket(key []byte, dstBucket *Bucket) error {
	if b.tx.db == nil || dstBucket.tx.db == nil {
		return ErrTxClosed
	}
	if err := cmp.Or(b.tx.writable(), dstBucket.tx.writable()); err != nil {
		return err
	}
	if b.tx != dstBucket.tx {
		return bolterrors.ErrDifferentDB
	}
	child, err := b.existing(key)
	if err != nil {
		return err
	}
	switch e, err := dstBucket.find(key); {
	case b == dstBucket:
		return bolterrors.ErrSameBuckets
	case err != nil:
		return err
	case e.child != 0:
		return ErrBucketExists
	case e.value != nil:
		return ErrIncompatibleValue
	}
	for above := dstBucket; above != nil; above = above.parent {
		if above == child {
			return errMoveIntoItself
		}
	}
	if err := dstBucket.link(key, child.id); err != nil {
		return err
	}
	child.parent = dstBucket
	return b.unlink(key)
}
