package badger

import (
	"fmt"
	"time"

	"github.com/ringshard/ringshard/internal/format/badgerdir"
	"github.com/ringshard/ringshard/internal/format/record"
)

// An Entry is a key and its value, with what may be stored beside them.
type Entry struct {
	Key   []byte
	Value []byte
	// ExpiresAt is in Unix seconds, or 0 for never.
	ExpiresAt uint64
	UserMeta  byte

	discards bool
}

// NewEntry returns an entry for [Txn.SetEntry].
func NewEntry(key, value []byte) *Entry { return &Entry{Key: key, Value: value} }

// WithMeta sets a byte that is stored with the value.
func (e *Entry) WithMeta(meta byte) *Entry {
	e.UserMeta = meta
	return e
}

// WithTTL makes the entry expire after a time from now, rounded down to a whole second of the clock.
func (e *Entry) WithTTL(dur time.Duration) *Entry {
	e.ExpiresAt = uint64(time.Now().Add(dur).Unix())
	return e
}

// WithDiscard sets what [Item.DiscardEarlierVersions] reports. Earlier versions are never kept.
func (e *Entry) WithDiscard() *Entry {
	e.discards = true
	return e
}

// An Item is a key that has been read. It is valid until its transaction ends. Its bytes must not be changed.
type Item struct {
	txn *Txn
	key []byte
	content
	// unread means that an iterator has left a large value out, and with it all but the key and the expiry.
	unread bool
}

// load reads what an iterator has left out.
func (item *Item) load() error {
	if !item.unread {
		return nil
	}
	if item.txn.discarded {
		return ErrDiscardedTxn
	}
	data, expires, err := item.txn.inner.Source().Get(background, record.Key(0, item.key))
	if err == nil {
		err = item.parse(item.key, data, expires)
	}
	item.unread = err != nil
	return readError(err)
}

// loaded is load for the methods that have no error to return.
func (item *Item) loaded() *content {
	if err := item.load(); err != nil {
		item.txn.fail(err)
	}
	return &item.content
}

// Key returns the key.
func (item *Item) Key() []byte { return item.key }

// KeyCopy returns a copy of the key, in dst if that has the room.
func (item *Item) KeyCopy(dst []byte) []byte { return copyInto(dst, item.key) }

// copyInto never returns nil, which a caller could take for a key that is absent.
func copyInto(dst, data []byte) []byte {
	if dst = append(dst[:0], data...); dst == nil {
		return []byte{}
	}
	return dst
}

// Value calls fn with the value, which is nil if it is empty, and returns fn's error.
func (item *Item) Value(fn func(val []byte) error) error {
	if err := item.load(); err != nil || fn == nil {
		return err
	}
	if len(item.value) == 0 {
		return fn(nil)
	}
	return fn(item.value)
}

// ValueCopy returns a copy of the value, in dst if that has the room.
func (item *Item) ValueCopy(dst []byte) ([]byte, error) {
	if err := item.load(); err != nil {
		return nil, err
	}
	return copyInto(dst, item.value), nil
}

// Version returns that of the commit that wrote the key. For a transaction's own write it is [Txn.ReadTs].
func (item *Item) Version() uint64 {
	if version := item.loaded().version; version != 0 {
		return version
	}
	return item.txn.ReadTs()
}

// UserMeta returns the byte of [Entry.WithMeta].
func (item *Item) UserMeta() byte { return item.loaded().userMeta }

// ExpiresAt returns when the key expires, in Unix seconds, or 0 for never.
func (item *Item) ExpiresAt() uint64 {
	if item.expiresAt != 0 {
		return item.expiresAt
	}
	return item.loaded().expiresAt
}

// IsDeletedOrExpired reports whether the key has expired since it was read.
func (item *Item) IsDeletedOrExpired() bool { return hasExpired(item.expiresAt) }

// DiscardEarlierVersions reports whether the entry was written [Entry.WithDiscard].
func (item *Item) DiscardEarlierVersions() bool { return item.loaded().discards }

// KeySize returns the length of the key.
func (item *Item) KeySize() int64 { return int64(len(item.key)) }

// ValueSize returns the length of the value.
func (item *Item) ValueSize() int64 { return int64(len(item.loaded().value)) }

// EstimatedSize returns the length of the key and the value together.
func (item *Item) EstimatedSize() int64 { return item.KeySize() + item.ValueSize() }

// String describes the item.
func (item *Item) String() string {
	return fmt.Sprintf("key=%q, version=%d, meta=%x", item.key, item.Version(), item.meta())
}

// meta returns the bits that Badger would have for the content.
func (c *content) meta() (bits byte) {
	if c.discards {
		bits |= badgerdir.DiscardsEarlier
	}
	if len(c.earlier) > 0 {
		bits |= badgerdir.MergeOperand
	}
	return bits
}
