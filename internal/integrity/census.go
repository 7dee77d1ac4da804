package integrity

import (
	"bytes"
	"cmp"
	"fmt"
	"math"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// A census looks for signs of a bucket that no manifest lists and nobody has found. Keys are
// hashed evenly over the labels, and a bucket takes all keys of its labels with it.
type census struct {
	shape    *manifest.Shape
	keyspace layout.Keyspace

	groups       int64  // records, or keys that were hashed apart
	part         []byte // what was hashed of the last key
	labels       map[shard.Label]bool
	lowest, next shard.Label
}

const defaultTokens = 4096

func newCensus(shape *manifest.Shape) *census {
	// An ordered store's labels are not stored. A wrong guess at its tokens only hides the signs.
	likely := *shape
	likely.Tokens = cmp.Or(likely.Tokens, defaultTokens)
	return &census{shape: shape, keyspace: likely.Keyspace(), labels: map[shard.Label]bool{}, lowest: record.EndLabel}
}

func (c *census) add(key []byte) {
	label, part := c.keyspace.Label(key), record.UserKey(key)
	c.lowest, c.next = min(c.lowest, label), max(c.next, label+1)
	if len(c.shape.Separator) > 0 {
		part, _, _ = bytes.Cut(part, c.shape.Separator)
	}
	if c.shape.Records || !bytes.Equal(part, c.part) {
		c.groups, c.part = c.groups+1, append(c.part[:0], part...)
	}
	if !c.shape.Records && len(c.labels) < 2*manifest.MaxTokens {
		c.labels[label] = true
	}
}

// shortfall describes the labels that are empty beyond chance, or returns "".
func (c *census) shortfall() string {
	if c.groups == 0 {
		return ""
	}
	span := float64(c.next - c.lowest)
	if c.shape.Records {
		if absent := int64(span) - c.groups; absent > 0 {
			return fmt.Sprintf("%d records between %d and %d were not found, and are missing unless they were deleted", absent, c.lowest, c.next-1)
		}
		return ""
	}
	// The variance of the number of empty labels is below both its mean and a ninth of all labels.
	empty, expected := span-float64(len(c.labels)), span*math.Exp(-float64(c.groups)/span)
	if empty <= expected+5*math.Sqrt(min(expected, span/9))+3 {
		return ""
	}
	return fmt.Sprintf("%.0f of %.0f labels have no key, where about %.0f would by chance", empty, span, expected)
}
