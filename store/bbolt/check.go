package bbolt

import (
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/store"
)

// A KVStringer puts keys into the messages of [Tx.Check].
type KVStringer = bolt.KVStringer

// HexKVStringer returns the default [KVStringer].
func HexKVStringer() KVStringer { return bolt.HexKVStringer() }

// A CheckOption adjusts [Tx.Check].
type CheckOption func(*checker)

// WithKVStringer sets how the messages show the names of buckets.
func WithKVStringer(kvStringer KVStringer) CheckOption {
	return func(c *checker) { c.stringer = kvStringer }
}

// WithPageId has no effect: the whole database is checked.
func WithPageId(uint64) CheckOption { return func(*checker) {} }

// Check reads the whole database, without the transaction's own writes. It reports each
// bucket with a damaged record, and records that belong to no bucket, up to 100 problems.
// The check is over when it returns, and the channel holds the problems and is closed.
//
// The Verify of [DB.Store] also finds records that are missing.
func (tx *Tx) Check(options ...CheckOption) <-chan error {
	c := &checker{source: tx.source, stringer: HexKVStringer(), seen: map[bucketID]bool{}, problems: make(chan error, 100)}
	defer close(c.problems)
	for _, option := range options {
		option(c)
	}
	if tx.db == nil {
		c.report(ErrTxClosed)
	} else if tx.db.image != nil {
		c.report(tx.db.image.verify())
	} else if c.checkBucket(rootID, ""); len(c.problems) == 0 {
		c.report(c.findStrays())
	}
	return c.problems
}

type checker struct {
	source   source
	stringer KVStringer
	seen     map[bucketID]bool
	problems chan error
}

func (c *checker) report(err error) {
	if err != nil && len(c.problems) < cap(c.problems) {
		c.problems <- err
	}
}

func (c *checker) checkBucket(id bucketID, path string) {
	c.seen[id] = true
	h, err := c.source.head(id)
	if err == nil {
		err = c.source.each(id, func(key []byte, e entry) error {
			switch {
			case e.child == 0:
			case c.seen[e.child]:
				return fmt.Errorf("%w: the bucket %s has another name too", store.ErrCorrupt, c.stringer.KeyToString(key))
			case h.flat:
				return fmt.Errorf("%w: its head does not know of the nested bucket %s", store.ErrCorrupt, c.stringer.KeyToString(key))
			default:
				c.checkBucket(e.child, fmt.Sprintf("%.200s/%.200s", path, c.stringer.KeyToString(key)))
			}
			return nil
		})
	}
	if err != nil {
		c.report(fmt.Errorf("bucket %s/: %w", path, err))
	}
}

// findStrays looks at the first record of each ID.
func (c *checker) findStrays() error {
	for rest := (backend.Range{Start: rootID.stored(nil), End: record.Key(1, nil)}); ; {
		key, err := c.source.first(rest)
		if key == nil {
			return err
		}
		id, found := bucketOf(key)
		if !found || id+1 == 0 {
			return errForeign(key)
		}
		if !c.seen[id] {
			c.report(fmt.Errorf("%w: no name leads to the bucket with ID %d, so its keys cannot be reached", store.ErrCorrupt, id))
		}
		rest.Start = (id + 1).stored(nil)
	}
}
