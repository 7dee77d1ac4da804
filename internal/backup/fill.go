package backup

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// A Source passes another store's ops to visit, in order, and returns its next record ID.
type Source func(visit func(backend.Op) error) (shard.Label, error)

// A Loader writes ops to the new store, in order. They are all written once Flush returns.
type Loader interface {
	Add(context.Context, backend.Op) error
	Flush(context.Context) error
}

// Fill loads a source into a store of some shape, and returns the next record ID. Keys
// get the labels that the new store gives them, and records keep their IDs.
func Fill(ctx context.Context, from Source, shape *manifest.Shape, encoder *write.Encoder, loader Loader) (shard.Label, error) {
	highest := shape.Base
	next, err := from(func(op backend.Op) (err error) {
		switch key := record.UserKey(op.Key); {
		case record.IsRangeDelete(op): // it holds users' keys, so it suits any shape
		case shape.Records:
			highest = max(highest, record.Label(op.Key)+1)
		case op.Value == nil:
			op, err = encoder.Delete(key)
		default:
			value, expires := record.Split(op.Key, op.Value)
			op, err = encoder.PutUntil(key, value, expires)
		}
		if err != nil {
			return err
		}
		return loader.Add(ctx, op)
	})
	if err != nil {
		return 0, err
	}
	return max(next, highest), loader.Flush(ctx)
}
