package bbolt

import (
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/format/boltfile"
)

// These types are bbolt's own.
type (
	// Stats is what [DB.Stats] returns.
	Stats = bolt.Stats
	// TxStats is what [Tx.Stats] returns.
	TxStats = bolt.TxStats
	// BucketStats is what [Bucket.Stats] returns.
	BucketStats = bolt.BucketStats
	// BucketStructure is what [Bucket.Inspect] returns.
	BucketStructure = bolt.BucketStructure
	// Info is what [DB.Info] returns.
	Info = bolt.Info
)

// statistics counts a database's transactions. It is safe for concurrent use.
type statistics struct {
	begun, ended             atomic.Int64 // read-only transactions
	cursors, commits, waited atomic.Int64
	off                      bool
}

func (s *statistics) beginRead() {
	if !s.off {
		s.begun.Add(1)
	}
}

func (s *statistics) end(tx *Tx) {
	if s.off {
		return
	}
	if cursors := tx.cursors.Load(); cursors > 0 {
		s.cursors.Add(cursors)
	}
	if tx.writes == nil {
		s.ended.Add(1)
	} else if tx.writes.took > 0 {
		s.commits.Add(1)
		s.waited.Add(int64(tx.writes.took))
	}
}

// Stats returns TxN, OpenTxN, and the sum of [Tx.Stats] over the transactions that have
// ended. There is no list of free pages, so the rest is zero.
func (db *DB) Stats() Stats {
	s := &db.stats
	ended := s.ended.Load()
	begun := s.begun.Load()
	return Stats{
		TxN: int(begun), OpenTxN: int(begun - ended),
		TxStats: TxStats{CursorCount: s.cursors.Load(), Write: s.commits.Load(), WriteTime: time.Duration(s.waited.Load())},
	}
}

// Stats returns CursorCount and, after a commit, a Write of 1 and the commit's length as
// WriteTime. There are no pages or nodes, so the rest is zero.
func (tx *Tx) Stats() TxStats {
	stats := TxStats{CursorCount: tx.cursors.Load()}
	if tx.writes != nil && tx.writes.took > 0 {
		stats.Write, stats.WriteTime = 1, tx.writes.took
	}
	return stats
}

// Stats walks the keys of the bucket, and of those nested in it, unless it is large and
// unchanged since the last call. Its pages are those that it would
// have in the file of [Tx.WriteTo]. Like bbolt's, it leaves out the transaction's own writes.
func (b *Bucket) Stats() BucketStats {
	if b.image != nil {
		return must(fromImage(b.tx, b.image.Stats))
	}
	return must(b.tx, b.tx.readable()).db.bucketStats.get(b, func() BucketStats {
		tree, sequence, err := b.tx.source.copyBucket(boltfile.Measure(), b.id)
		must(tree, b.tx.spoil(err)).End(sequence)
		return tree.Stats()
	})
}

// Inspect returns the tree of all buckets, with the number of values in each.
func (tx *Tx) Inspect() BucketStructure { return tx.root.Inspect() }

// Inspect returns the tree of buckets from this one down, which it calls "root", with the number of values in each.
func (b *Bucket) Inspect() BucketStructure {
	return must(must(b, b.tx.readable()).inspect("root"))
}

func (b *Bucket) inspect(name string) (BucketStructure, error) {
	structure := BucketStructure{Name: name}
	err := b.each(func(key []byte, e entry) error {
		child, err := b.follow(key, e)
		if child == nil {
			structure.KeyN++
			return err
		}
		nested, err := child.inspect(string(key))
		structure.Children = append(structure.Children, nested)
		return err
	})
	return structure, err
}

// Info returns the page size of the file of [Tx.WriteTo]. There is no memory map, so Data is 0.
func (db *DB) Info() *Info {
	if db.image != nil {
		return &Info{PageSize: db.image.pageSize}
	}
	return &Info{PageSize: boltfile.PageSize}
}

// PageInfo is what [Tx.Page] would return.
type PageInfo struct {
	ID            int
	Type          string
	Count         int
	OverflowCount int
}

// Page returns nil, as bbolt does past its last page, since a database has no pages.
func (tx *Tx) Page(int) (*PageInfo, error) {
	if tx.db == nil {
		return nil, ErrTxClosed
	}
	return nil, nil
}
