package record_test

import (
	"testing"

	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestALargeRecordThatWasIntactVouchesOnlyForItsOwnKey(t *testing.T) {
	op := record.Put(1, []byte("key"), make([]byte, record.Large))
	assert.Equal(t, record.KeyIntact(op.Key, op.Value), true)
	op.Value[7]++ // the value is not read again
	assert.Equal(t, record.KeyIntact(op.Key, op.Value), true)
	assert.Equal(t, record.Intact(op.Key, op.Value), false)
	op.Value[7]--
	op.Key[record.LabelSize]++
	assert.Equal(t, record.KeyIntact(op.Key, op.Value), false)
}
