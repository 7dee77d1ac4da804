package bbolt

import (
	"sync"

	"github.com/ringshard/ringshard/internal/pending"
)

// A statsCache keeps the Stats of each large bucket until that, or one nested in it, is written
// to. So a gauge that asks again and again walks it once. It is safe for concurrent use.
//
// A reader makes an entry before it walks, and only if its snapshot has every queued commit and the running
// writer has not touched the bucket. A writer removes the entry before it writes. So an entry
// that is there holds for its snapshot and for all later ones.
type statsCache struct {
	mu      sync.Mutex
	entries map[bucketID]*cachedStats
	touched map[bucketID]bool // by the running writer
}

type cachedStats struct {
	seq   uint64       // of the first snapshot that it holds for
	stats *BucketStats // nil until a walk has ended
}

// worthCaching is the number of keys from which a walk takes much longer than a transaction.
const worthCaching = 1000

// get returns the stats of a bucket, and calls walk unless they are known.
func (c *statsCache) get(b *Bucket, walk func() BucketStats) BucketStats {
	entry, known := c.enter(b.id, b.tx)
	if known != nil {
		return *known
	}
	stats := walk()
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry != nil && stats.KeyN >= worthCaching {
		entry.stats = &stats
	} else if c.entries[b.id] == entry {
		delete(c.entries, b.id)
	}
	return stats
}

// enter returns a bucket's stats, or else the entry that a walk of the transaction may fill, if any.
func (c *statsCache) enter(id bucketID, tx *Tx) (*cachedStats, *BucketStats) {
	c.mu.Lock()
	defer c.mu.Unlock()
	seq := tx.source.Seq
	if entry := c.entries[id]; entry != nil && entry.seq <= seq {
		return entry, entry.stats
	}
	if c.touched[id] || seq != tx.source.Tables().Active.View(pending.Latest).Seq { // a writer reads at no fixed number
		return nil, nil
	}
	if c.entries == nil || len(c.entries) >= maxCached {
		c.entries = map[bucketID]*cachedStats{}
	}
	c.entries[id] = &cachedStats{seq: seq}
	return c.entries[id], nil
}

// touch comes before each write to a bucket.
func (c *statsCache) touch(b *Bucket) {
	if b.touched {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.touched == nil {
		c.touched = map[bucketID]bool{}
	}
	for ; b != nil && !b.touched; b = b.parent {
		b.touched, c.touched[b.id] = true, true
		delete(c.entries, b.id)
	}
}

// endWrite follows a transaction that has touched buckets, once its writes are queued or dropped.
func (c *statsCache) endWrite() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.touched) > 8 { // clearing a map takes as long as it has been large
		c.touched = nil
	}
	clear(c.touched)
}
