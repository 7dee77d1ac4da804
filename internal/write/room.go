package write

import (
	"slices"
	"sync/atomic"
)

// A room is the memory of the pending tables. Writers who find too little of it wait in a line, and
// get it in the order in which they came, so that small writes cannot keep a large one waiting.
// It is guarded by the queue's mutex.
type room struct {
	limit  int64
	tables *atomic.Pointer[Tables]
	due    chan struct{} // asks for a checkpoint

	used       int64 // the size of the active table and of the groups
	line       []*waiter
	granted    int64 // what writers have been given, but have not used yet
	backlogged bool  // the last checkpoint failed
	throttle   throttle
}

// A waiter's signal fires when it is granted its room, or when there will be none.
type waiter struct {
	*signal
	size    int64
	granted bool
}

// A usage is how full the room is.
type usage struct {
	limit  int64
	active int64 // the size of the active table with all that is queued
	frozen int64 // the size of the frozen table
	// checkpointing is set while there is a frozen table, and backlogged if the last checkpoint failed.
	checkpointing, backlogged bool
}

func (r *room) usage() usage {
	tables := r.tables.Load()
	// Range deletes take more room in the table than they were queued with.
	u := usage{limit: r.limit, active: max(r.used, tables.Active.Size()), backlogged: r.backlogged}
	if tables.Frozen != nil {
		u.frozen, u.checkpointing = tables.Frozen.Size(), true
	}
	return u
}

// wanted reports whether writers are waiting for room.
func (r *room) wanted() bool { return len(r.line) > 0 }

// fits reports whether the tables have room for a write. An empty one takes any.
func (r *room) fits(size int64) bool {
	u := r.usage()
	used := u.active + r.granted
	return used == 0 || used+u.frozen+size <= r.limit
}

// crowded reports whether the active table should be checkpointed. That takes over half
// of the room, since a checkpoint of scattered keys costs about the same however many there are.
// But writers that checkpoints limit lose more by a pause between two.
func (r *room) crowded() bool {
	active := r.usage().active
	return r.wanted() || active > r.limit/8*5 || r.throttle.limiting && active > r.limit/4
}

// use counts a write that has been queued.
func (r *room) use(size int64) {
	r.used += size
	if r.crowded() && !r.backlogged {
		poke(r.due)
	}
}

// recount follows a rollback or a freeze, after which nothing is queued.
func (r *room) recount() {
	r.used = r.tables.Load().Active.Size()
	r.grant()
}

// join puts a writer at the end of the line.
func (r *room) join(size int64) *waiter {
	w := &waiter{signal: newSignal(), size: size}
	r.line = append(r.line, w)
	poke(r.due)
	return w
}

// leave ends a wait, if w is not nil. Unless the writer uses its room, others may.
func (r *room) leave(w *waiter, usesRoom bool) {
	if w == nil {
		return
	}
	if w.granted {
		r.granted -= w.size
	} else if i := slices.Index(r.line, w); i >= 0 {
		r.line = slices.Delete(r.line, i, i+1)
	}
	if !usesRoom {
		r.grant()
	}
}

// grant gives room to the writers at the front of the line, as far as it goes.
func (r *room) grant() {
	for ; r.wanted() && r.fits(r.line[0].size); r.line = r.line[1:] {
		w := r.line[0]
		w.granted = true
		r.granted += w.size
		w.fire(nil)
	}
}

// freed follows the drop of a frozen table of some size.
func (r *room) freed(size int64) {
	r.throttle = r.throttle.after(size, r.usage().active, r.limit)
	r.grant()
}

// checkpointEnded passes a checkpoint's failure on to the writers that wait for it.
func (r *room) checkpointEnded(err error) {
	r.backlogged = err != nil
	if err == nil {
		return
	}
	for _, w := range r.line {
		w.fire(err)
	}
	r.line, r.throttle = nil, throttle{}
}
