package pending

import (
	"encoding/binary"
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
