package badger

import (
	"bytes"
	"slices"
	"time"

	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
)

// IteratorOptions adjust [Txn.NewIterator].
type IteratorOptions struct {
	// PrefetchSize has no effect. An iterator reads further ahead the further it is used.
	PrefetchSize int
	// PrefetchValues reads large values ahead too. Without it, each is read when it is asked for.
	PrefetchValues bool
	// Reverse goes from higher keys to lower ones.
	Reverse bool
	// AllVersions has no effect, since a key has one version, and a deleted key has none.
	AllVersions bool
	// InternalAccess has no effect.
	InternalAccess bool
	// Prefix ends the iteration at the first key without it.
	Prefix []byte
	// SinceTs leaves out the keys whose version is not above it.
	SinceTs uint64
}

// DefaultIteratorOptions are Badger's.
var DefaultIteratorOptions = IteratorOptions{PrefetchValues: true, PrefetchSize: 100}

// smallValue is the size up to which a value costs too little to leave it out.
const smallValue = 1 << 10

// itemsAtOnce is how many items share an allocation. It is small, since each keeps the values of the others in memory.
const itemsAtOnce = 4

// An Iterator walks keys in order. It sees the writes that its transaction had made when it was created.
//
// If a read fails, as on a damaged record or a shard that cannot be reached, an iterator has no error to
// return, and its end would mean that the other keys are absent. So it panics with an error that wraps the
// cause. [DB.View] and [DB.Update] recover that panic, and return the cause.
type Iterator struct {
	// ThreadId and Alloc are the caller's to use.
	ThreadId int
	Alloc    *z.Allocator

	txn     *Txn
	opt     IteratorOptions
	oneKey  bool          // only the prefix itself is wanted
	keys    backend.Range // the stored keys with the prefix
	own     pending.View
	window  read.Window
	at      []byte // the stored key of item, or nil if there is none
	item    *Item
	spare   []Item // for the next keys
	scratch []byte
}

// NewIterator returns an iterator that stands nowhere until Rewind or Seek.
func (txn *Txn) NewIterator(opt IteratorOptions) *Iterator {
	it := &Iterator{txn: txn, opt: opt, keys: allKeys, own: txn.inner.Own()}
	if len(opt.Prefix) > 0 {
		it.keys.Start = record.Key(0, opt.Prefix)
		it.keys.End, it.opt.Prefix = record.PrefixEnd(it.keys.Start), record.UserKey(it.keys.Start)
	}
	if !opt.PrefetchValues {
		it.window.MaxValue = smallValue
	}
	return it
}

// NewKeyIterator returns an iterator over the versions of one key, of which there is one at most.
func (txn *Txn) NewKeyIterator(key []byte, opt IteratorOptions) *Iterator {
	opt.Prefix = key
	it := txn.NewIterator(opt)
	it.oneKey = true
	return it
}

// Rewind is Seek with no key.
func (it *Iterator) Rewind() { it.Seek(nil) }

// Seek goes to the lowest key that is not below key or, in reverse, to the highest that is not above it.
// With no key it seeks the prefix, in either direction, or else goes to the very first or last key.
func (it *Iterator) Seek(key []byte) {
	it.at = nil
	if err := it.txn.usable(); err != nil {
		it.txn.fail(err)
		return
	}
	watched := len(key) > 0
	if !watched {
		key = it.opt.Prefix
	}
	it.scratch = record.AppendKey(it.scratch[:0], 0, key)
	if watched {
		it.txn.inner.Watch(it.scratch)
		it.window.Try(background, it.txn.inner.Source(), it.scratch)
	}
	switch {
	case !it.opt.Reverse:
		it.search(it.scratch)
	case len(key) == 0:
		it.search(allKeys.End)
	default:
		it.scratch = append(it.scratch, 0)
		it.search(it.scratch)
	}
}

// Next goes to the next key. At the end it does nothing.
func (it *Iterator) Next() {
	at := it.at
	if it.at = nil; at == nil {
		return
	}
	if err := it.txn.usable(); err != nil {
		it.txn.fail(err)
		return
	}
	if it.own.Empty() {
		if found := it.window.Beside(at, it.opt.Reverse); found != nil {
			if it.arrive(found) {
				return
			}
			at = found.Key
		}
	}
	it.search(it.beyond(at))
}

// beyond returns the boundary just past a stored key. A boundary lies just below the key that names it.
func (it *Iterator) beyond(key []byte) []byte {
	if it.opt.Reverse {
		return key
	}
	it.scratch = append(append(it.scratch[:0], key...), 0)
	return it.scratch
}

// search goes to the first visible key beyond a boundary.
func (it *Iterator) search(boundary []byte) {
	for {
		keys := backend.Range{Start: boundary, End: it.keys.End}
		if it.opt.Reverse {
			keys = backend.Range{Start: it.keys.Start, End: boundary, Reverse: true}
		}
		found, err := it.window.First(background, it.txn.inner.Source(), it.own, keys)
		if err != nil {
			it.txn.fail(err)
			return
		}
		if found == nil || it.arrive(found) {
			return
		}
		boundary = it.beyond(found.Key)
	}
}

// arrive reports false if a record is to be passed over. Otherwise the iterator stands at it, or has ended.
func (it *Iterator) arrive(found *read.Item) bool {
	key, expiresAt := record.UserKey(found.Key), uint64(found.Expires/int64(time.Second))
	if isReserved(key) || hasExpired(expiresAt) {
		return false
	}
	if !bytes.HasPrefix(key, it.opt.Prefix) || (it.oneKey && len(key) != len(it.opt.Prefix)) {
		return true
	}
	item := it.newItem()
	if item.key, item.unread = slices.Clip(key), found.Value == nil; item.unread {
		item.expiresAt = expiresAt
	} else if err := item.parse(key, found.Value, found.Expires); err != nil {
		it.txn.fail(err)
	}
	if it.opt.SinceTs != 0 && item.Version() <= it.opt.SinceTs {
		return false
	}
	it.at, it.item = found.Key, item
	return true
}

// newItem never reuses one. Badger does only once it has read far ahead, so programs come to keep items past Next.
func (it *Iterator) newItem() *Item {
	if len(it.spare) == 0 {
		count := itemsAtOnce
		if it.item == nil { // many iterators want one key
			count = 1
		}
		it.spare = make([]Item, count)
	}
	item := &it.spare[0]
	item.txn, it.spare = it.txn, it.spare[1:]
	return item
}

// Valid reports whether the iterator stands at a key.
func (it *Iterator) Valid() bool { return it.at != nil }

// ValidForPrefix reports whether the iterator stands at a key with a prefix.
func (it *Iterator) ValidForPrefix(prefix []byte) bool {
	return it.at != nil && bytes.HasPrefix(it.item.key, prefix)
}

// Item returns the item at which the iterator stands, or nil. Its key counts as read.
func (it *Iterator) Item() *Item {
	if it.at == nil {
		return nil
	}
	it.txn.inner.Watch(it.at)
	return it.item
}

// Close frees what the iterator has read ahead.
func (it *Iterator) Close() { it.at, it.window = nil, read.Window{} }
