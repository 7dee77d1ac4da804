package read

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/write"
)

// ReadAhead is one piece of a scan, for a cursor that keeps its own place. It appends to
// into the first records in a range of stored keys, about budget bytes of them and expired
// ones too, and returns the rest of the range. There may be no record though some is left.
func (s *Source) ReadAhead(ctx context.Context, keys backend.Range, budget int, into []Item) (items []Item, rest backend.Range, err error) {
	q := Query{Range: keys, MaxValue: write.MaxValueSize, budget: budget, buffers: scanBuffers.Get().(*buffers)}
	defer func() {
		q.buffers.release()
		scanBuffers.Put(q.buffers)
	}()
	items, next, more, err := s.piece(ctx, q)
	if rest = next.Range; !more && keys.Reverse {
		rest.End = keys.Start
	} else if !more {
		rest.Start = keys.End
	}
	return append(into, items...), rest, err
}
