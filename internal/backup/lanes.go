package backup

// On several disks a backup reads ahead of what it writes, so that they stay busy meanwhile.
//
// One scan reads them all at once as long as a piece spans a label of each bucket. But labels grow with
// the store, and a piece does not. So once they are large, each lane scans its own, and the records of
// different labels come mixed. A value that is too large for a lane's share of the memory is read again when its turn comes.

import (
	"context"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

const (
	// largeLabel is the size from which a label is worth a call of its own.
	largeLabel = 64 << 10
	// largestParcel is the most bytes that are handed over at once, unless one record has more.
	largestParcel = 64 << 10
	itemOverhead  = 64
)

func allKeys() backend.Range { return backend.Range{Start: record.Key(0, nil), End: layout.Done} }

// scan visits every stored record, on the caller's goroutine, until visit returns false.
func (at *Instant) scan(ctx context.Context, visit func(read.Item) bool) error {
	source := at.Source
	source.Time = read.BeforeAll
	if at.Buckets.View().Lanes < 2 {
		_, err := source.Stream(ctx, read.Query{Range: allKeys(), Stored: true}, visit)
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	ahead := newQueue(at.LargestPiece())
	var failed error
	go func() {
		defer close(ahead.parcels)
		readers, ctx := errgroup.WithContext(ctx)
		for _, queries := range at.split() {
			readers.Go(func() error { return ahead.fill(ctx, source, queries) })
		}
		failed = readers.Wait()
	}()
	defer func() { // visit may also panic
		stop()
		for range ahead.parcels {
		}
	}()
	for p := range ahead.parcels {
		for _, it := range p.items {
			if it.Value == nil {
				only := backend.Range{Start: it.Key, End: backend.Range{}.After(it.Key).Start}
				if more, err := source.Stream(ctx, read.Query{Range: only, Stored: true}, visit); !more {
					return err
				}
			} else if !visit(it) {
				return nil
			}
		}
		ahead.room.Release(p.size)
	}
	return failed
}

// split returns the queries of each reader. Together they cover all keys once.
func (at *Instant) split() [][]read.Query {
	view, span, piece := at.Buckets.View(), at.Keyspace.Span, at.LargestPiece()
	whole := [][]read.Query{{{Range: allKeys(), Stored: true, FirstPiece: piece}}}
	if shape := at.Manifest.Shape; shape.Records || shape.Ordered {
		return whole
	}
	if at.total.Bytes/int64(span.End-span.First) < int64(min(largeLabel, piece/view.Lanes/2)) {
		return whole
	}
	// Each reader holds at least a record, so it needs room for the average one, and some to spare.
	most := int(max(at.Memory/16/max(at.total.Bytes/max(at.total.Keys, 1), 1), 1))
	readers, lanes := make([][]read.Query, min(view.Lanes, most)), map[string]int{}
	piece = max(piece/len(readers), 1)
	largest := int(min(at.Memory/8/int64(len(readers))+1, write.MaxValueSize))
	for label := span.First; label < span.End; label++ {
		q := read.Query{Range: allKeys(), Stored: true, MaxValue: largest, FirstPiece: piece, MaxPiece: piece}
		if label > span.First {
			q.Start = record.Key(label, nil)
		}
		if label+1 < span.End {
			q.End = record.Key(label+1, nil)
		}
		lane := view.Lane(view.Routing.Bucket(record.Key(label, nil)), true)
		if _, known := lanes[lane]; !known {
			lanes[lane] = len(lanes) % len(readers)
		}
		readers[lanes[lane]] = append(readers[lanes[lane]], q)
	}
	return readers
}

// A queue holds the records that have been read and not yet visited, up to some size.
type queue struct {
	parcels chan parcel
	room    *semaphore.Weighted
	size    int64
}

// A parcel is records, and the room in the queue that they take.
type parcel struct {
	items []read.Item
	size  int64
}

func newQueue(size int) *queue {
	return &queue{parcels: make(chan parcel, size/largestParcel+1), room: semaphore.NewWeighted(int64(size)), size: int64(size)}
}

// fill adds what some queries give.
func (q *queue) fill(ctx context.Context, source read.Source, queries []read.Query) (err error) {
	var p parcel
	send := func() {
		p.size = min(p.size, q.size)
		if err = q.room.Acquire(ctx, p.size); err == nil {
			q.parcels <- p
		}
		p = parcel{items: make([]read.Item, 0, len(p.items))}
	}
	full := min(largestParcel, q.size/64)
	for _, query := range queries {
		if _, failed := source.Stream(ctx, query, func(it read.Item) bool {
			p.items = append(p.items, it)
			if p.size += int64(len(it.Key) + len(it.Value) + itemOverhead); p.size >= full {
				send()
			}
			return err == nil
		}); failed != nil {
			return failed
		}
		if err != nil {
			return err
		}
	}
	send()
	return err
}
