// Package backup copies a serving store to a stream, and fills a new store from one.
//
// A backup needs no snapshot. It interleaves a scan with all the writes made since the scan
// began, so that replaying both in order ends in the state at the last. It only reads the
// store, and a stream without its end frame restores to nothing, so a crash harms nothing.
//
// A store that is being filled says so in its manifest, and no Open accepts it until all
// of it is in the buckets. The next restore replaces what a crash has left.
package backup

import (
	"context"
	"io"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// Write writes a store to w.
func Write(ctx context.Context, w io.Writer, reader *read.Reader, pipeline *write.Pipeline) error {
	if err := reader.Usable(ctx); err != nil {
		return err
	}
	written := &write.Subscriber{}
	defer pipeline.Unsubscribe(written)
	ops, next, err := pipeline.Collect(ctx, written)
	if err != nil {
		return err
	}
	m := reader.Buckets.View().Manifest
	out, err := backupfile.NewWriter(w, Header(m))
	if err != nil {
		return err
	}
	span := m.Shape.Span(next)
	q := read.Query{Range: backend.Range{Start: record.Key(span.First, nil), End: record.Key(span.End, nil)}, Budget: 1 << 20, MaxValue: write.MaxValueSize}
	for more := true; more; {
		var items []read.Item
		if items, q, more, err = reader.Piece(ctx, q); err != nil {
			return err
		}
		for _, it := range items {
			if err := out.Add(record.Put(record.Label(it.Key), record.UserKey(it.Key), it.Value)); err != nil {
				return err
			}
		}
		if ops, next, err = pipeline.Collect(ctx, written); err != nil {
			return err
		}
		if err := out.Add(ops...); err != nil {
			return err
		}
	}
	return out.End(next)
}
