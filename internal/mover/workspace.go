package mover

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A workspace is the memory that the steps of one call reuse. Steps that overlap alternate between
// two. A call ends at its first error, so what a failed commit has kept of it is never overwritten.
type workspace struct {
	batches  []*batch
	arrivals []bucket.Change
}

// A batch is what one step takes from one source.
type batch struct {
	source  int
	records []bucket.Change // as puts
	runs    []run
	tally   record.Tally
	cursor  []byte
	bytes   []byte // holds the keys and values, as far as it has room
}

// A run is records between which no other source can have any: those of one label
// or, in an ordered store, a single one.
type run struct {
	batch              *batch
	target, start, end int
}

// begin returns an empty batch for each source, and frees any others.
func (w *workspace) begin(sources []int) []*batch {
	for n, source := range sources {
		w.batch(n, source)
	}
	w.batches = slices.Delete(w.batches, len(sources), len(w.batches))
	return w.batches
}

// batch returns the step's nth batch, empty.
func (w *workspace) batch(n, source int) *batch {
	if n == len(w.batches) {
		w.batches = append(w.batches, &batch{})
	}
	b := w.batches[n]
	clear(b.records)
	*b = batch{source: source, records: b.records[:0], runs: b.runs[:0], bytes: b.bytes[:0]}
	return b
}

func (b *batch) keep(p []byte) []byte {
	if len(p) > cap(b.bytes)-len(b.bytes) {
		return bytes.Clone(p)
	}
	b.bytes = append(b.bytes, p...)
	return slices.Clip(b.bytes[len(b.bytes)-len(p):])
}

func (b *batch) add(key, value []byte, target int, joined, ordered bool) {
	n, delta := len(b.records), record.TallyOf(key, value)
	if n == 0 || ordered || record.Label(key) != record.Label(b.records[n-1].Key) {
		b.runs = append(b.runs, run{batch: b, target: target, start: n})
	}
	b.records = append(b.records, bucket.Change{Op: backend.Op{Key: b.keep(key), Value: b.keep(value)}, Delta: delta, Joined: joined})
	b.runs[len(b.runs)-1].end, b.tally = n+1, b.tally.Plus(delta)
}

// align ends the batches at one key, unless that wastes much of what was read. Then each step
// brings a destination only keys above the last step's, which an engine appends without
// rewriting anything.
func align(batches []*batch) {
	end := slices.MinFunc(batches, func(x, y *batch) int { return bytes.Compare(x.cursor, y.cursor) }).cursor
	below := make([]int, len(batches))
	var read, beyond int64
	for i, b := range batches {
		below[i], _ = slices.BinarySearchFunc(b.records, end, func(r bucket.Change, end []byte) int { return bytes.Compare(r.Key, end) })
		for _, r := range b.records[below[i]:] {
			beyond += r.Delta.Bytes
		}
		read += b.tally.Bytes
	}
	if beyond < read/4 {
		for i, b := range batches {
			b.truncate(below[i])
		}
	}
}

// truncate leaves all but the first n records to the next step.
func (b *batch) truncate(n int) {
	if n == len(b.records) {
		return
	}
	b.cursor = bytes.Clone(b.records[n].Key)
	for _, r := range b.records[n:] {
		b.tally = b.tally.Minus(r.Delta)
	}
	clear(b.records[n:])
	b.records, b.runs = b.records[:n], slices.DeleteFunc(b.runs, func(r run) bool { return r.start >= n })
	if n > 0 {
		b.runs[len(b.runs)-1].end = n
	}
}

// byDestination returns the records for each destination, in key order.
func (w *workspace) byDestination(batches []*batch) map[int][]bucket.Change {
	runs, total := map[int][]run{}, 0
	for _, b := range batches {
		for _, r := range b.runs {
			runs[r.target] = append(runs[r.target], r)
		}
		total += len(b.records)
	}
	clear(w.arrivals)
	w.arrivals = slices.Grow(w.arrivals[:0], total)
	arrivals := map[int][]bucket.Change{}
	for target, runs := range runs {
		slices.SortFunc(runs, func(x, y run) int { return bytes.Compare(x.batch.records[x.start].Key, y.batch.records[y.start].Key) })
		start := len(w.arrivals)
		for _, r := range runs {
			for _, change := range r.batch.records[r.start:r.end] {
				change.Joined = false
				w.arrivals = append(w.arrivals, change)
			}
		}
		arrivals[target] = w.arrivals[start:]
	}
	return arrivals
}
