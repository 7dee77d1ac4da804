package adminwire

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// MaxItem bounds a message that has a value: the largest key and value, in base64, and some to spare.
const MaxItem = (store.MaxKeySize+store.MaxValueSize)*4/3 + 4<<10

// DataKind says what the data routes serve.
type DataKind struct {
	Records bool `json:"records"`
}

// A Key names what to get or delete. Like all bytes on the wire, it is in base64.
type Key struct {
	Key []byte `json:"key"`
}

// A Put sets a key's value. A missing value is refused, and is not taken as an empty one.
type Put struct {
	Key   []byte        `json:"key"`
	Value []byte        `json:"value"`
	TTL   time.Duration `json:"ttl_ns,omitempty"`
}

// An Append adds a record.
type Append struct {
	Value []byte `json:"value"`
}

// Appended gives a new record's ID.
type Appended struct {
	ID shard.Label `json:"id"`
}

// Loaded counts the items that a load has stored.
type Loaded struct {
	Stored int64 `json:"stored"`
}

// An Item is a [store.Item]. Only that of a scan for keys alone has no value.
type Item struct {
	Key     []byte    `json:"key,omitzero"`
	Value   []byte    `json:"value,omitzero"`
	Expires time.Time `json:"expires,omitzero"`
}

// ItemOf returns an item as it goes on the wire.
func ItemOf(item store.Item) Item { return Item{item.Key, Present(item.Value), item.Expires.UTC()} }

// Item returns the item as a store has it.
func (i Item) Item() store.Item {
	return store.Item{Entry: store.Entry{Key: i.Key, Value: i.Value}, Expires: i.Expires}
}

// Present returns a value that is not nil, since JSON has null for that.
func Present(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}

// Bounds are those of a [store.Range].
type Bounds struct {
	Prefix []byte `json:"prefix,omitempty"`
	Start  []byte `json:"start,omitempty"`
	End    []byte `json:"end,omitempty"`
}

// A DeleteRange has bounds, or else says in so many words that it means every key.
type DeleteRange struct {
	Bounds
	All bool `json:"all,omitempty"`
}

// DeleteRangeOf returns the request to delete a range.
func DeleteRangeOf(r store.Range) DeleteRange {
	return DeleteRange{Bounds{r.Prefix, r.Start, r.End}, len(r.Prefix)+len(r.Start)+len(r.End) == 0}
}

// Range returns what to delete. It refuses what a caller's unset variable would have sent.
func (d DeleteRange) Range() (store.Range, error) {
	bounded := false
	for _, bound := range [][]byte{d.Prefix, d.Start, d.End} {
		if bound != nil && len(bound) == 0 {
			return store.Range{}, errors.New("a bound is empty, so it would spare no key: give it a value, or leave it out")
		}
		bounded = bounded || bound != nil
	}
	if bounded == d.All {
		return store.Range{}, errors.New(`give "prefix", "start" or "end", or else "all": true to delete every key`)
	}
	return store.Range{Prefix: d.Prefix, Start: d.Start, End: d.End}, nil
}

// A Scan is a [dataview.Query].
type Scan struct {
	Bounds
	Order    string `json:"order,omitempty"`
	KeysOnly bool   `json:"keys_only,omitempty"`
	After    string `json:"after,omitempty"`
	Limit    uint64 `json:"limit,omitempty"`
	Snapshot bool   `json:"snapshot,omitempty"`
}

var orders = []string{store.StorageOrder: "storage", store.KeyOrder: "key", store.ReverseKeyOrder: "reverse"}

// ScanOf returns the request for a query, whose order must be a known one.
func ScanOf(q dataview.Query) Scan {
	return Scan{Bounds{q.Prefix, q.Start, q.End}, orders[q.Order], q.KeysOnly, q.After, q.Limit, q.Snapshot}
}

// Query returns what to scan.
func (s Scan) Query() (dataview.Query, error) {
	order := slices.Index(orders, s.Order)
	if order < 0 && s.Order != "" {
		return dataview.Query{}, fmt.Errorf("the order %.40q: use one of %q", s.Order, orders)
	}
	r := store.Range{Prefix: s.Prefix, Start: s.Start, End: s.End, Order: store.Order(max(order, 0)), KeysOnly: s.KeysOnly, After: s.After}
	return dataview.Query{Range: r, Limit: s.Limit, Snapshot: s.Snapshot}, nil
}

// A ScanLine is one line of the answer to a scan: an item or, last of all, the end.
// An answer without an end was cut short.
type ScanLine struct {
	Item
	End *ScanEnd `json:"end,omitempty"`
}

// A ScanEnd says how a scan has ended.
type ScanEnd struct {
	Items int64 `json:"items"`
	// More is where to go on, if the limit has left something out.
	More string `json:"more,omitempty"`
	Outcome
}

// Lines splits a stream of JSON Lines, and fails at a line that is longer than any item's.
func Lines(r io.Reader) *bufio.Scanner {
	lines := bufio.NewScanner(r)
	lines.Buffer(make([]byte, 64<<10), MaxItem)
	return lines
}

// WriteLine writes a message as one line.
func WriteLine[T Item | ScanLine](w io.Writer, message T) error {
	return json.NewEncoder(w).Encode(message)
}
