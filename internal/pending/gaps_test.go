package pending

import (
	"encoding/binary"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func numbered(from, to uint64) backend.Range {
	key := func(n uint64) []byte { return record.Key(0, binary.BigEndian.AppendUint64(nil, n)) }
	return backend.Range{Start: key(from), End: key(to)}
}

func startOf(r backend.Range) uint64 { return binary.BigEndian.Uint64(record.UserKey(r.Start)) }

func TestAGrowingGapStaysInFewPartsAndServesOlderViews(t *testing.T) {
	const last = 10_000
	var g Gaps
	for seq := uint64(1); seq <= last; seq++ {
		g.Note(numbered(seq-1, seq), seq, seq, 1<<30)
		assert.Equal(t, g.ranges.tree.Len() <= 16, true)
	}
	for age := range uint64(last) {
		seq := last - age
		reached := startOf(g.Skip(numbered(0, 2*last), seq))
		assert.Equal(t, reached <= seq, true)
		assert.Equal(t, seq-reached <= 8*age, true)
	}
}

func TestGapsKeepWithinTheirBudget(t *testing.T) {
	var g Gaps
	for i := range uint64(1000) {
		g.Note(numbered(2*i, 2*i+1), 1, 1, 4<<10)
		assert.Equal(t, g.ranges.tree.Len() <= 4<<10/96, true)
	}
}

func TestAGapIsNotNotedOverALaterPutOrAfterARollback(t *testing.T) {
	put := []backend.Op{record.Put(0, record.UserKey(numbered(5, 6).Start), nil)}
	table := New(1)
	before := table.View(Latest)
	table.Add(put)
	before.NoteGap(numbered(0, 9), 1<<20)
	assert.Equal(t, startOf(table.View(Latest).SkipGaps(numbered(0, 9))), 5)

	before = table.View(Latest)
	table.Rollback(put)
	before.NoteGap(numbered(0, 4), 1<<20)
	assert.Equal(t, startOf(table.View(Latest).SkipGaps(numbered(0, 9))), 0)
}

func TestAViewTakenDuringARollbackNotesNoGapFromItsRangeDelete(t *testing.T) {
	keys := numbered(0, 1<<20)
	ops := []backend.Op{record.RangeDelete(record.UserRange(keys))}
	for i := range uint64(20_000) {
		ops = append(ops, backend.Op{Key: numbered(i, i).Start})
	}
	for range 3 {
		table := New(0)
		table.Add(ops)
		last := table.View(Latest)
		var rollback sync.WaitGroup
		rollback.Go(func() { table.Rollback(ops) })
		for v := last; !v.Deleted.Empty(); v = table.View(Latest) {
			last = v
			runtime.Gosched()
		}
		rollback.Wait()
		last.NoteGap(keys, 1<<20)
		assert.Equal(t, startOf(table.View(Latest).SkipGaps(keys)), 0)
	}
}

func TestEachViewHasTheRangeDeletesUpToItsNumber(t *testing.T) {
	table := New(7)
	remove := func(n uint64) []backend.Op {
		return []backend.Op{record.RangeDelete(record.UserRange(numbered(2*n, 2*n+1)))}
	}
	count := func(seq uint64) int { return len(slices.Collect(table.View(seq).Deleted.All())) }
	for n := range uint64(20) {
		table.Publish(table.Add(remove(n)))
		table.Add(remove(100))
		table.Rollback(remove(100))
	}
	for seq := range uint64(50) {
		assert.Equal(t, count(seq), min(max(int(seq)-6, 0)/2, 20))
	}
}

func TestWhatAnOldViewHasWalkedServesTheNextOldest(t *testing.T) {
	const last = 1000
	var g Gaps
	for seq := uint64(1); seq <= last; seq++ {
		g.Note(numbered(seq-1, seq), seq, seq, 1<<30)
	}
	for seq := uint64(1); seq <= last; seq++ {
		reached := startOf(g.Skip(numbered(0, 2*last), seq))
		assert.Equal(t, reached == seq-1 || reached == seq, true)
		g.Note(numbered(reached, seq), seq, last, 1<<30)
		assert.Equal(t, g.ranges.tree.Len() <= longestChain, true)
	}
}
