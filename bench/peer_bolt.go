package main

import (
	"bytes"
	"context"
	"errors"
	"iter"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/store"
)

// commitSize is the number of keys in each commit of a peer's load.
const commitSize = 10_000

// inBatches passes entries to commit, commitSize at a time.
func inBatches(ctx context.Context, entries iter.Seq2[store.Entry, error], commit func([]store.Entry) error) error {
	var batch []store.Entry
	for e, err := range entries {
		if err != nil {
			return err
		}
		if batch = append(batch, e); len(batch) == commitSize {
			if err := errors.Join(commit(batch), ctx.Err()); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return commit(batch)
}

var boltBucket = []byte("kv")

// plainBolt is one bbolt file.
type plainBolt struct {
	db *bbolt.DB
	// batchSize is 0 to write with Update, and else the MaxBatchSize to write with Batch.
	batchSize int
	fill      float64
}

func openBolt(path string) (*plainBolt, error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{FreelistType: bbolt.FreelistMapType, NoStatistics: true, InitialMmapSize: 1 << 30})
	if err != nil {
		return nil, err
	}
	return &plainBolt{db: db, fill: bbolt.DefaultFillPercent}, db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucket(boltBucket)
		return err
	})
}

// bolt returns an opener of a file whose load fills its pages this much.
func (b *bench) bolt(fill float64) opener {
	return func(_ context.Context, d *dataset) (subject, error) {
		path := b.newPath()
		p, err := openBolt(path)
		if err == nil {
			p.fill = fill
		}
		return subject{p, "bbolt", "", path, newLedger(d)}, err
	}
}

// writingWith returns the subject under another name, writing with Batch unless size is 0.
func (s subject) writingWith(name string, size int) subject {
	p := *s.database.(*plainBolt)
	p.batchSize = size
	s.name, s.database = name, &p
	return s
}

func (p *plainBolt) commit(batch []store.Entry) error {
	return p.db.Update(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket(boltBucket)
		bucket.FillPercent = p.fill
		for _, e := range batch {
			if err := bucket.Put(e.Key, e.Value); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p *plainBolt) load(ctx context.Context, entries iter.Seq2[store.Entry, error]) error {
	return inBatches(ctx, entries, p.commit)
}

func (p *plainBolt) get(_ context.Context, key []byte) (value []byte, err error) {
	err = p.db.View(func(tx *bbolt.Tx) error {
		value = bytes.Clone(tx.Bucket(boltBucket).Get(key))
		return nil
	})
	return value, err
}

func (p *plainBolt) put(_ context.Context, key, value []byte) error {
	write := func(tx *bbolt.Tx) error { return tx.Bucket(boltBucket).Put(key, value) }
	if p.batchSize == 0 {
		return p.db.Update(write)
	}
	return p.db.Batch(write)
}

// cursor visits the keys from start on, until visit returns false.
func (p *plainBolt) cursor(start []byte, visit func(key, value []byte) bool) error {
	return p.db.View(func(tx *bbolt.Tx) error {
		c := tx.Bucket(boltBucket).Cursor()
		for k, v := c.Seek(start); k != nil && visit(k, v); {
			k, v = c.Next()
		}
		return nil
	})
}

func (p *plainBolt) each(_ context.Context, visit func(key, value []byte) error) error {
	return p.db.View(func(tx *bbolt.Tx) error { return tx.Bucket(boltBucket).ForEach(visit) })
}

func (*plainBolt) drain(context.Context) error { return nil }
func (p *plainBolt) close() error              { return p.db.Close() }
