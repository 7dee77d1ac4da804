package layout

import (
	"bytes"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// A Keyspace says where users' keys lie among stored keys.
type Keyspace struct {
	Span      Span
	Separator []byte
}

// Prefix returns the label that a user's key is stored under.
func (k *Keyspace) Prefix(key []byte) shard.Label {
	if len(k.Separator) > 0 {
		key, _, _ = bytes.Cut(key, k.Separator)
	}
	return k.Span.Ring.Label(xxhash.Sum64(key) % uint64(k.Span.End-k.Span.First))
}

// Prefixes returns the labels, from first up to but without end, that users' keys
// in bounds can be stored under. That is one if they share a co-located part.
func (k *Keyspace) Prefixes(bounds backend.Range) (first, end shard.Label) {
	if i := bytes.Index(bounds.Start, k.Separator); len(k.Separator) > 0 && i >= 0 {
		part := bounds.Start[:i+len(k.Separator)]
		if above := record.PrefixEnd(part); above == nil || (bounds.End != nil && bytes.Compare(bounds.End, above) <= 0) {
			first = k.Prefix(part)
			return first, first + 1
		}
	}
	return k.Span.First, k.Span.End
}
