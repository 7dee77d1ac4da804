package pending

import (
	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// These are for the table in which a transaction holds its own writes. Only one goroutine
// uses it, and it keeps no older versions.

// Overwrite adds an op, in place of any other on its key.
func (t *Table) Overwrite(op backend.Op) {
	seq := t.last.Add(1)
	t.size.Add(Size(op))
	if record.IsRangeDelete(op) {
		if t.deletions.at(Latest) == nil {
			t.deletions.add(deletion{ranges: new(Ranges)})
		}
		t.deletions.at(Latest).add(record.DeletedRange(op), seq)
		return
	}
	if op.Value != nil {
		t.gaps.fill(op.Key)
	}
	if replaced, again := t.items.Set(itemOf(&version{Op: op, seq: seq})); again {
		t.size.Add(-Size(replaced.Op))
	}
}

// Drop removes the op on a key that a later range delete covers, and frees its memory.
func (t *Table) Drop(key []byte) {
	if dropped, found := t.items.Delete(pivot(key)); found {
		t.size.Add(-Size(dropped.Op))
	}
}

// Detach returns a view that later calls of Overwrite do not change.
func (t *Table) Detach() View {
	v := t.View(Latest)
	v.detached, v.Deleted = t.items.Copy(), v.Deleted.Clone()
	return v
}
