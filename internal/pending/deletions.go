package pending

import (
	"slices"
	"sort"
	"sync/atomic"
)

// A deletion is all the range deletes up to some call of Add.
type deletion struct {
	ranges *Ranges
	seq    uint64 // of the first that this call added
}

// deletionSize is about what a deletion does not share with the one before it.
const deletionSize = 2 << 10

// deletions lists those of a table, oldest first. Readers take no lock, so an element is never overwritten.
type deletions struct{ list atomic.Pointer[[]deletion] }

func (d *deletions) all() []deletion {
	if list := d.list.Load(); list != nil {
		return *list
	}
	return nil
}

// upTo returns those that are not after a sequence number.
func (d *deletions) upTo(seq uint64) []deletion {
	list := d.all()
	if len(list) == 0 || list[len(list)-1].seq <= seq {
		return list
	}
	return list[:sort.Search(len(list), func(i int) bool { return list[i].seq > seq })]
}

// at returns what the range deletes up to a sequence number cover, or nil if there are none.
func (d *deletions) at(seq uint64) *Ranges {
	list := d.upTo(seq)
	if len(list) == 0 {
		return nil
	}
	return list[len(list)-1].ranges
}

func (d *deletions) add(next deletion) {
	list := append(d.all(), next)
	d.list.Store(&list)
}

// dropAfter removes those after a sequence number, and returns how many they were.
func (d *deletions) dropAfter(seq uint64) int {
	had, kept := len(d.all()), slices.Clip(d.upTo(seq))
	d.list.Store(&kept)
	return had - len(kept)
}
