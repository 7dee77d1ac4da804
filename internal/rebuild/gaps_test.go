package rebuild_test

import (
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

func TestScansLookAgainWhereTheOldBucketHadNothing(t *testing.T) {
	r, all := newRig(t), record.Within(0, backend.Range{})
	table := r.rebuilder.Pipeline.Tables().Active
	table.Add([]backend.Op{{Key: record.Key(0, []byte("deleted"))}})
	jumped := func() bool { return record.Empty(table.View(pending.Latest).SkipGaps(all)) }
	table.View(pending.Latest).NoteGap(all, 1<<20)
	assert.Equal(t, jumped(), true)
	is(t, r.rebuild(rebalance.Options{}), nil)
	assert.Equal(t, jumped(), false)
}
