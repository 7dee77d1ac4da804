package bbolt

import (
	"sync"
	"sync/atomic"
)

// maxCached bounds each cache of buckets. One that is full starts afresh.
const maxCached = 1 << 14

// A nameCache remembers the IDs of buckets that exist. It is safe for concurrent use. A nil one keeps nothing.
type nameCache struct {
	mu    sync.RWMutex
	names map[name]sighting
}

type name struct {
	parent bucketID
	name   string
}

// A sighting is a bucket, and the sequence number of a snapshot that has it. An older one may not.
type sighting struct {
	id  bucketID
	seq uint64
}

// get returns the ID that a name has at a sequence number, or 0 if that is not known.
func (c *nameCache) get(parent bucketID, key []byte, seq uint64) bucketID {
	if c == nil {
		return 0
	}
	c.mu.RLock()
	seen := c.names[name{parent, string(key)}]
	c.mu.RUnlock()
	if seen.seq > seq {
		return 0
	}
	return seen.id
}

func (c *nameCache) put(parent bucketID, key []byte, seen sighting) {
	const longestName = 256
	if c == nil || len(key) > longestName {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.names == nil || len(c.names) >= maxCached {
		c.names = map[name]sighting{}
	}
	c.names[name{parent, string(key)}] = seen
}

func (c *nameCache) remove(parent bucketID, key []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.names, name{parent, string(key)})
}

// readerNames is the cache that read-only transactions share. A commit that deletes or
// moves a bucket takes it away before it is queued, and puts an empty one in its place once
// it has ended. So the snapshots that use one cache differ only by buckets that were added,
// as long as each finds the same cache before and after it is taken.
type readerNames struct {
	current atomic.Pointer[nameCache]

	mu       sync.Mutex
	removals int // commits under way
}

func (r *readerNames) suspend() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.removals++
	r.current.Store(nil)
}

func (r *readerNames) resume() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.removals--; r.removals == 0 {
		r.current.Store(new(nameCache))
	}
}
