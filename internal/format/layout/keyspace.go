package layout

import (
	"bytes"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// A Keyspace says where users' keys lie among stored keys. It is all that differs
// between the two layouts of a bucket.
//
// By default a key is stored under its label, so that a label is one range of a bucket.
// In an ordered store every key is stored under label 0, so that a bucket is in plain key
// order, and the label that picks the bucket is worked out from the key each time.
type Keyspace struct {
	Span      Span
	Separator []byte
	Ordered   bool
}

func (k *Keyspace) hash(key []byte) shard.Label {
	if len(k.Separator) > 0 {
		key, _, _ = bytes.Cut(key, k.Separator)
	}
	return k.Span.Ring.Label(xxhash.Sum64(key) % uint64(k.Span.End-k.Span.First))
}

// Prefix returns the label that a user's key is stored under.
func (k *Keyspace) Prefix(key []byte) shard.Label {
	if k.Ordered {
		return 0
	}
	return k.hash(key)
}

// Label returns the label that picks the bucket of a stored key.
func (k *Keyspace) Label(stored []byte) shard.Label {
	if k.Ordered {
		return k.hash(record.UserKey(stored))
	}
	return record.Label(stored)
}

// Prefixes returns the labels, from first up to but without end, that users' keys
// in bounds can be stored under.
func (k *Keyspace) Prefixes(bounds backend.Range) (first, end shard.Label) {
	if k.Ordered {
		return 0, 1
	}
	if label, one := k.partLabel(bounds); one {
		return label, label + 1
	}
	return k.Span.First, k.Span.End
}

// OnlyLabel returns the label of a range of stored keys with both bounds, if it can hold only one.
func (k *Keyspace) OnlyLabel(r backend.Range) (label shard.Label, one bool) {
	if k.Ordered {
		return k.partLabel(record.UserRange(r))
	}
	last := record.LastLabel(r.End)
	return last, record.Label(r.Start) >= last
}

// partLabel returns the label of the co-located part that holds all of bounds, if one does.
func (k *Keyspace) partLabel(bounds backend.Range) (label shard.Label, found bool) {
	if i := bytes.Index(bounds.Start, k.Separator); len(k.Separator) > 0 && i >= 0 {
		part := bounds.Start[:i+len(k.Separator)]
		if above := record.PrefixEnd(part); above == nil || (bounds.End != nil && bytes.Compare(bounds.End, above) <= 0) {
			return k.hash(part), true
		}
	}
	return 0, false
}
