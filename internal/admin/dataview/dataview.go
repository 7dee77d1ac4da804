// Package dataview presents both kinds of store as keys and values. The command's data
// verbs and the admin handler's data routes work on a [View], so a verb does the same to
// a folder as to a running service.
package dataview

import (
	"context"
	"iter"
	"time"

	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A View reads and writes one store. A record's key is its ID, in decimal. What a kind of
// store cannot do returns an error that says so.
type View interface {
	// Records reports whether the store holds records.
	Records() bool
	Stats(ctx context.Context) (store.Stats, error)
	Get(ctx context.Context, key []byte) (store.Item, error)
	// Put sets a key's value. With a ttl of 0 the key does not expire.
	Put(ctx context.Context, key, value []byte, ttl time.Duration) error
	Append(ctx context.Context, value []byte) (shard.Label, error)
	Delete(ctx context.Context, key []byte) error
	DeleteRange(ctx context.Context, r store.Range) error
	// Scan visits what a query selects, until visit returns an error. If the limit leaves
	// something out, more is where to go on: a cursor for keys, and the next ID for records.
	Scan(ctx context.Context, q Query, visit func(store.Item) error) (more string, err error)
	// LoadItems is [store.Store.LoadItems].
	LoadItems(ctx context.Context, items iter.Seq2[store.Item, error]) (int64, error)
}

// A Query selects the items of a scan.
type Query struct {
	store.Range
	// Limit is the most items to visit, or 0 for all.
	Limit uint64
	// Snapshot reads keys at one instant. Records have no snapshot: a scan of them leaves
	// out later appends, but may see later puts and deletes.
	Snapshot bool
}

// Of returns the view of a store that has the methods of [store.Store] or of [store.Records].
func Of[S any](s S) (View, bool) {
	switch s := any(s).(type) {
	case keyStore:
		return keys{s}, true
	case recordStore:
		return records{s}, true
	}
	return nil, false
}
