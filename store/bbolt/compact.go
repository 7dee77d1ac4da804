package bbolt

import (
	"slices"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/internal/write"
)

// Compact copies every bucket, key and sequence of src into dst, which must not have any
// of its top-level buckets. It commits after each txMaxSize bytes, and after each 32 MiB
// even if that is zero, since a transaction has a limit.
//
// If dst is then renamed over src, and src has not been written to since, the next writable
// [Open] frees the data of src. To give room back in place, and while the database serves,
// use the Compact of [DB.Store].
func Compact(dst, src *DB, txMaxSize int64) (err error) {
	if err := spreadFor(dst, src); err != nil {
		return err
	}
	c := &compaction{dst: dst, limit: txMaxSize}
	if c.tx, err = dst.Begin(true); err != nil {
		return err
	}
	defer func() {
		if c.tx != nil {
			_ = c.tx.Rollback() // it has committed, or there is an error already
		}
	}()
	digest := ""
	if src.place != nil {
		digest = standin.Digest(src.store)
	}
	if err := src.View(func(from *Tx) error { return c.copy(&from.root, nil) }); err != nil {
		return err
	}
	if err := c.tx.Commit(); err != nil {
		return err
	}
	if err := dst.Sync(); err != nil {
		return err
	}
	if digest != "" && standin.Digest(src.store) == digest { // or else it is not known which writes were copied
		dst.place.NoteCompactedFrom(src.place, digest)
	}
	return nil
}

// spreadFor spreads dst before it gets the data of src, if it would otherwise do so halfway.
func spreadFor(dst, src *DB) error {
	if dst.readOnly || src.image != nil || dst.parts.Spreader == nil || src.parts.Buckets.Held().Bytes < core.SpreadAt {
		return nil
	}
	_, err := dst.store.Spread(background, nil)
	return err
}

type compaction struct {
	dst         *DB
	tx          *Tx
	limit, size int64
	memory      int64 // what the transaction counts against its own limit
}

// copy copies the entries of a bucket into the one that a path of names leads to.
func (c *compaction) copy(from *Bucket, path [][]byte) error {
	var to *Bucket
	return from.each(func(key []byte, e entry) (err error) {
		if err := c.makeRoom(key, e.value); err != nil {
			return err
		}
		if to == nil || to.tx != c.tx {
			if to, err = c.resolve(path); err != nil {
				return err
			}
		}
		if e.child == 0 {
			return to.Put(key, e.value)
		}
		child, err := from.follow(key, e)
		if err != nil {
			return err
		}
		created, err := to.CreateBucket(key)
		if err == nil {
			err = created.SetSequence(child.Sequence())
		}
		if err != nil {
			return err
		}
		return c.copy(child, append(slices.Clip(path), key))
	})
}

func (c *compaction) resolve(path [][]byte) (b *Bucket, err error) {
	b = &c.tx.root
	for i := 0; i < len(path) && err == nil; i++ {
		b, err = b.existing(path[i])
	}
	return b, err
}

// makeRoom starts a new transaction if an entry would overfill the present one.
func (c *compaction) makeRoom(key, value []byte) (err error) {
	size, memory := int64(len(key)+len(value)), write.EntrySize(key, value)
	c.size, c.memory = c.size+size, c.memory+memory
	if (c.limit <= 0 || c.size <= c.limit) && c.memory <= write.MaxBatchSize/4 {
		return nil
	}
	if err := c.tx.Commit(); err != nil {
		return err
	}
	c.size, c.memory = size, memory
	c.tx, err = c.dst.Begin(true)
	return err
}
