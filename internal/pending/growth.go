package pending

import (
	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// Growth returns counts of keys and bytes that the table's puts stay within, at any sequence number
// so far. It has no sum. A key that is put again counts only for what its record has grown by.
func (t *Table) Growth() record.Tally {
	return record.Tally{Keys: t.grownKeys.Load(), Bytes: t.grownBytes.Load()}
}

// growthBy returns what an op adds to a table's growth, given the key's version before it, or nil.
func growthBy(op backend.Op, replaced *version) record.Tally {
	switch {
	case op.Value == nil:
		return record.Tally{}
	case replaced == nil || replaced.Value == nil:
		return record.Tally{Keys: 1, Bytes: int64(len(op.Key) + len(op.Value) - record.LabelSize - record.SumSize)}
	}
	return record.Tally{Bytes: int64(max(len(op.Value)-len(replaced.Value), 0))}
}
