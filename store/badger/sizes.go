package badger

import (
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/ristretto/v2"
)

// These types are Badger's own. Nothing here has tables, levels or its caches.
type (
	// TableInfo is what [DB.Tables] would list.
	TableInfo = badger.TableInfo
	// LevelInfo is what [DB.Levels] would list.
	LevelInfo = badger.LevelInfo
	// CacheType names a cache for [DB.CacheMaxCost].
	CacheType = badger.CacheType
)

// These constants are Badger's own.
const (
	BlockCache = badger.BlockCache
	IndexCache = badger.IndexCache

	ManifestFilename    = badger.ManifestFilename
	ValueThresholdLimit = badger.ValueThresholdLimit
)

// A sizeCache keeps Size cheap for a program that calls it with each request.
type sizeCache struct {
	mu    sync.Mutex // held while it is measured
	bytes int64
	until time.Time
}

// Size returns, as lsm, the room that the shards and the writes that await them take. For a shard on a server
// it counts the keys and values. It may be a second old, or older if it takes long to find. It is 0 in
// memory, and vlog always is.
func (db *DB) Size() (lsm, vlog int64) {
	c := &db.sizes
	c.mu.Lock()
	defer c.mu.Unlock()
	if start := time.Now(); !db.opt.InMemory && start.After(c.until) {
		if stats, err := db.store.Stats(background); err == nil {
			c.bytes = stats.Backlog
			for _, b := range stats.Buckets {
				if b.DiskBytes >= 0 {
					c.bytes += b.DiskBytes
				} else {
					c.bytes += b.Bytes
				}
			}
		}
		c.until = time.Now().Add(max(time.Second, 20*time.Since(start)))
	}
	return c.bytes, 0
}

// EstimateSize returns the bytes of the keys with a prefix and their values, twice: Badger
// tells the compressed size from the plain one. It reads them all, and stops at one that it cannot.
func (db *DB) EstimateSize(prefix []byte) (onDisk, uncompressed uint64) {
	err := db.View(func(txn *Txn) error {
		it := txn.NewIterator(IteratorOptions{PrefetchValues: true, Prefix: prefix})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			onDisk += uint64(it.Item().EstimatedSize())
		}
		return nil
	})
	if err != nil {
		db.opt.Errorf("ringshard: an estimate of the size is too low: %v", err)
	}
	return onDisk, onDisk
}

// Tables returns none.
func (db *DB) Tables() []TableInfo { return nil }

// Levels returns none.
func (db *DB) Levels() []LevelInfo { return nil }

// LevelsToString returns "".
func (db *DB) LevelsToString() string { return "" }

// BlockCacheMetrics returns nil, as Badger does without that cache.
func (db *DB) BlockCacheMetrics() *ristretto.Metrics { return nil }

// IndexCacheMetrics returns nil, as Badger does without that cache.
func (db *DB) IndexCacheMetrics() *ristretto.Metrics { return nil }

// CacheMaxCost does nothing, as in Badger without that cache.
func (db *DB) CacheMaxCost(CacheType, int64) (int64, error) { return 0, nil }
