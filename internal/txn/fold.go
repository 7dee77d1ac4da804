package txn

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// A folder turns an exclusive transaction's long runs of deletes into range deletes. So it can trim
// a log of any length in bounded memory, and leaves later scans one range to jump. A run is deletes
// with no stored record and no put between them. Nothing else writes, so the range deletes just those.
//
// It reads the store again to find the runs, and so waits until the deletes outweigh the other writes.
type folder struct {
	deleted int64 // bytes of deletes since the last fold
	left    int64 // the size of the writes after it
	folded  bool
}

const (
	foldFrom    = 512 << 10 // bytes of deletes
	shortestRun = 64
)

// added follows each write.
func (f *folder) added(tx *Tx, op backend.Op) {
	if op.Value != nil {
		return
	}
	f.deleted += pending.Size(op)
	if room := write.MaxBatchSize - tx.size(); f.deleted >= max(min(f.left, room), foldFrom) {
		f.fold(tx)
	}
}

// finish precedes the commit.
func (f *folder) finish(tx *Tx) {
	if f.deleted >= foldFrom/4 || (f.folded && f.deleted > 0) {
		f.fold(tx)
	}
}

// A stretch is a range of stored keys that the transaction has written: one key, or a range delete.
type stretch struct {
	backend.Range
	deletes [][]byte // the single keys that it deletes
	ranges  int      // the range deletes in it
	puts    bool
}

// stretches lists a transaction's writes in order. A range delete takes in the writes inside it.
func stretches(own pending.View) (all []stretch) {
	ops := own.Ops()
	addKeysBelow := func(end []byte) {
		for ; len(ops) > 0 && (end == nil || bytes.Compare(ops[0].Key, end) < 0); ops = ops[1:] {
			if n := len(all); n == 0 || !all[n-1].Contains(ops[0].Key) {
				all = append(all, stretch{Range: record.Through(backend.Range{Start: ops[0].Key}, ops[0].Key)})
			}
			if last := &all[len(all)-1]; ops[0].Value != nil {
				last.puts = true
			} else {
				last.deletes = append(last.deletes, ops[0].Key)
			}
		}
	}
	for r := range own.Deleted.All() {
		keys := record.Within(0, r)
		addKeysBelow(keys.Start)
		all = append(all, stretch{Range: keys, ranges: 1})
	}
	addKeysBelow(nil)
	return all
}

func (f *folder) fold(tx *Tx) {
	window, all := read.Window{KeysOnly: true}, stretches(tx.Own())
	// touches reports whether the store has nothing between a run and the next stretch.
	// A read that fails only ends the run: the deletes stand as they are.
	touches := func(run, next stretch) bool {
		if bytes.Equal(run.End, next.Start) {
			return true
		}
		it, err := window.First(tx.ctx, &tx.source, pending.View{}, backend.Range{Start: run.End, End: record.Key(1, nil)})
		return err == nil && (it == nil || bytes.Compare(it.Key, next.Start) >= 0)
	}
	for len(all) > 0 {
		run, n := all[0], 1
		for ; !run.puts && n < len(all) && !all[n].puts && touches(run, all[n]); n++ {
			run.End, run.ranges = all[n].End, run.ranges+all[n].ranges
			run.deletes = append(run.deletes, all[n].deletes...)
		}
		if !run.puts && n > 1 && (run.ranges > 0 || n >= shortestRun) {
			tx.writes.Overwrite(record.RangeDelete(record.UserRange(run.Range)))
			for _, key := range run.deletes {
				tx.writes.Drop(key)
			}
			f.folded = true
		} else if !run.puts && n < len(all) && !all[n].puts {
			// Scattered deletes would each cost a seek, so only some are looked at.
			skipped := all[n:min(n+shortestRun, len(all))]
			if !slices.ContainsFunc(skipped, func(s stretch) bool { return s.ranges > 0 }) {
				n += len(skipped)
			}
		}
		all = all[n:]
	}
	f.deleted, f.left = 0, tx.size()
}
