package pebble

import (
	"runtime"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// openTables serves all buckets, because the limit on file descriptors is the process's.
// By itself Pebble keeps up to a thousand tables open for each.
var openTables tableCache

// A tableCache keeps the tables open that were used last. It exists while it has members.
type tableCache struct {
	mu      sync.Mutex
	cache   *pebble.FileCache
	members int
}

func (c *tableCache) join() *pebble.FileCache {
	const least, most = 16, 8192
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.members++; c.members == 1 {
		size := int(min(max(disk.MaxDescriptors()/4, least), most))
		c.cache = pebble.NewFileCache(min(runtime.GOMAXPROCS(0), size/least), size)
	}
	return c.cache
}

func (c *tableCache) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.members--; c.members == 0 {
		c.cache.Unref()
		c.cache = nil
	}
}
