package read_test

import (
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// everyOther returns writes to the even or the odd keys of the model. An empty value deletes.
func everyOther(from int, value string) string {
	var words []string
	for i := from; i < modelKeys; i += 2 {
		words = append(words, modelKey(i)+"="+value)
	}
	return strings.Join(words, " ")
}

// under returns the published state below a transaction's own writes.
func (r *rig) under(words string) read.Source {
	s, own := r.Published(), pending.New(0)
	for _, op := range r.ops(words) {
		own.Overwrite(op)
	}
	s.Own = own.Detach()
	return s
}

// countUpTo scans in key order, and stops after some records.
func (r *rig) countUpTo(s read.Source, limit int) (count int) {
	assert.Is(r, s.Scan(ctx, read.Selection{KeyOrder: true}, func(read.Item) bool {
		count++
		return count < limit
	}), nil)
	return count
}

func TestATransactionsRangeDeleteLeavesNoGapForOthers(t *testing.T) {
	inRigs(t, func(r *rig) {
		r.write(everyOther(0, "v"))
		assert.Is(r, r.tryCheckpoint(), nil)
		r.write("000=")
		assert.Equal(r, r.countUpTo(r.under("001-999"), modelKeys), 0)
		assert.Equal(r, r.countUpTo(r.Published(), modelKeys), modelKeys/2-1)
	})
}

func TestATransactionSeesWhatOthersPutBeyondWhereItsScanStopped(t *testing.T) {
	inRigs(t, func(r *rig) {
		r.write("000=v")
		s := r.under(everyOther(2, ""))
		assert.Equal(r, r.countUpTo(s, 1), 1)
		r.write(everyOther(1, "v"))
		assert.Equal(r, r.countUpTo(s, modelKeys), 1+modelKeys/2)
	})
}
