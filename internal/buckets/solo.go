package buckets

import (
	"bytes"
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// A Solo writes to a bucket that is not in the set, as a checkpoint would. It needs no lock.
type Solo struct {
	w      *Writer // of a store that has only this bucket
	serial int
}

// NewSolo returns the Solo for one of m's buckets.
func NewSolo(config Config, m *manifest.Manifest, serial int, b *bucket.Bucket) Solo {
	single := m.Clone()
	single.Layout.Layout, single.Move = layout.Layout{Rule: layout.Modulo, Buckets: []int{serial}}, nil
	config.Partial = false
	w := newWriter(config, single)
	w.buckets[serial] = b
	w.Publish(nil)
	places := map[string]bool{}
	for _, entry := range m.Buckets {
		places[entry.Place] = true
	}
	w.View().atOnce = atOnce(len(places), len(m.Buckets)) // others may be filled beside it
	return Solo{w, serial}
}

// Apply commits some writes: their range deletes first, and then what outlives those.
func (s Solo) Apply(ctx context.Context, writes pending.View) (err error) {
	if !writes.Deleted.Empty() {
		covered := newCoverage(&s.w.View().Routing.Keyspace, writes.Deleted)
		for cursor := record.Key(0, nil); !bytes.Equal(cursor, layout.Done); {
			if cursor, err = s.w.deleteCovered(ctx, covered, s.serial, cursor, Epoch{Writes: writes}); err != nil {
				return err
			}
		}
	}
	return s.Write(ctx, writes.Ops())
}

// Write commits sorted ops.
func (s Solo) Write(ctx context.Context, ops []backend.Op) error {
	return s.w.Write(ctx, s.w.buckets[s.serial], ops)
}
