package bbolt

import (
	"sync"

	"github.com/ringshard/ringshard/internal/pending"
)

// A statsCache keeps the Stats of each large bucket until that, or one nested in it, is written
// to. So a gauge that asks again and again walks it once. It is safe for concurrent use.
//
// A reader makes an entry before it walks, and only if its snapshot is the newest and no unfinished
// transaction has touched the bucket. A writer removes the entry before it writes. So an entry
// that is there holds for its snapshot and for all later ones.
type statsCache struct {
	mu      sync.Mutex
	entries map[bucketID]*cachedStats
	touched map[bucketID]int // by how many transactions that are running, or whose commits have not ended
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
	if c.touched[id] > 0 || seq != tx.source.Tables().Active.View(pending.Published).Seq { // a writer reads at no fixed number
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
		c.touched = map[bucketID]int{}
	}
	w := b.tx.writes
	for ; b != nil && !b.touched; b = b.parent {
		b.touched, w.touched = true, append(w.touched, b.id)
		c.touched[b.id]++
		delete(c.entries, b.id)
	}
}

// release takes the buckets that a transaction has touched, once its writes are published or dropped.
func (c *statsCache) release(touched []bucketID) {
	if len(touched) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range touched {
		if c.touched[id]--; c.touched[id] == 0 {
			delete(c.touched, id)
		}
	}
	if len(c.touched) == 0 && len(touched) > maxCached { // a map keeps the memory that it has had
		c.touched = nil
	}
}
