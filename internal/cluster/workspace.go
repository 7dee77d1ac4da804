package cluster

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A workspace is the memory that the steps of one call reuse. A call ends at its
// first error, so what a failed commit has kept of it is never overwritten.
type workspace struct {
	loads    []*load
	arrivals []bucket.Change
}

// A load is what one step takes from one source.
type load struct {
	source  int
	records []bucket.Change // as puts
	runs    []run
	tally   record.Tally
	cursor  []byte
	bytes   []byte // holds the keys and values, as far as it has room
}

// A run is consecutive records of one label.
type run struct {
	load               *load
	target, start, end int
}

// load returns the step's nth load, empty.
func (w *workspace) load(n, source int) *load {
	if n == len(w.loads) {
		w.loads = append(w.loads, &load{})
	}
	l := w.loads[n]
	clear(l.records)
	*l = load{source: source, records: l.records[:0], runs: l.runs[:0], bytes: l.bytes[:0]}
	return l
}

func (l *load) keep(p []byte) []byte {
	if len(p) > cap(l.bytes)-len(l.bytes) {
		return bytes.Clone(p)
	}
	l.bytes = append(l.bytes, p...)
	return slices.Clip(l.bytes[len(l.bytes)-len(p):])
}

func (l *load) add(key, value []byte, target int, joined bool) {
	n, delta := len(l.records), record.TallyOf(key, value)
	if n == 0 || record.Label(key) != record.Label(l.records[n-1].Key) {
		l.runs = append(l.runs, run{load: l, target: target, start: n})
	}
	l.records = append(l.records, bucket.Change{Op: backend.Op{Key: l.keep(key), Value: l.keep(value)}, Delta: delta, Joined: joined})
	l.runs[len(l.runs)-1].end, l.tally = n+1, l.tally.Plus(delta)
}

// deal returns the records for each destination, in key order. No label leaves two sources.
func (w *workspace) deal(loads []*load) map[int][]bucket.Change {
	runs, total := map[int][]run{}, 0
	for _, l := range loads {
		for _, r := range l.runs {
			runs[r.target] = append(runs[r.target], r)
		}
		total += len(l.records)
	}
	clear(w.arrivals)
	w.arrivals = slices.Grow(w.arrivals[:0], total)
	arrivals := map[int][]bucket.Change{}
	for target, runs := range runs {
		slices.SortFunc(runs, func(a, b run) int { return bytes.Compare(a.load.records[a.start].Key, b.load.records[b.start].Key) })
		start := len(w.arrivals)
		for _, r := range runs {
			for _, change := range r.load.records[r.start:r.end] {
				change.Joined = false
				w.arrivals = append(w.arrivals, change)
			}
		}
		arrivals[target] = w.arrivals[start:]
	}
	return arrivals
}
