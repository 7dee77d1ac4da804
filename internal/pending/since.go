package pending

import (
	"cmp"
	"slices"

	"github.com/ringshard/ringshard/backend"
)

// At returns the view's table as it was at an earlier sequence number.
func (v View) At(seq uint64) View { return v.table.View(min(seq, v.Seq)) }

// Since returns what [Merge] would for only the writes after a sequence number that Add has returned, at a
// cost that follows their number. It reports false if some of those may have been in an older table.
func Since(views []View, seq uint64) (ops []backend.Op, deleted *Ranges, ok bool) {
	if len(views) == 0 || seq < views[len(views)-1].table.base || seq > views[0].Seq {
		return nil, nil, false
	}
	for _, v := range slices.Backward(views) {
		ops = v.appendSince(ops, seq)
	}
	recent := New(0)
	ops, deleted = Merge([]View{recent.View(recent.Add(ops))})
	return ops, deleted, true
}

// appendSince appends the view's ops after a sequence number, in the order in which they were added.
func (v View) appendSince(ops []backend.Op, seq uint64) []backend.Op {
	t := v.table
	t.mu.RLock()
	added := t.added[t.addedUpTo(seq):max(t.addedUpTo(v.Seq), t.addedUpTo(seq))]
	t.mu.RUnlock() // what is published is never taken back
	for _, versions := range added {
		for i := range versions {
			ops = append(ops, versions[i].Op)
		}
	}
	return ops
}

// addedUpTo returns how many calls of Add a sequence number covers. The caller holds mu.
func (t *Table) addedUpTo(seq uint64) int {
	n, _ := slices.BinarySearchFunc(t.added, seq+1, func(versions []version, seq uint64) int { return cmp.Compare(versions[0].seq, seq) })
	return n
}
