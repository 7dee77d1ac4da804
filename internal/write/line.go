package write

import "slices"

// A line is the writers that wait for room in the pending tables. They get it in the
// order in which they came, so that small writes cannot keep a large one waiting. It is
// guarded by Pipeline.mu.
type line struct {
	waiters []*waiter
	granted int64 // the room that writers have been given, but have not used yet
}

// A waiter's signal fires when it is granted its room, or when there will be none.
type waiter struct {
	*signal
	size    int64
	granted bool
}

func (l *line) empty() bool { return len(l.waiters) == 0 }

// fits reports whether the tables have room for a write. An empty one takes any.
func (p *Pipeline) fits(size int64) bool {
	used := p.activeSize() + p.line.granted
	if frozen := p.Tables().Frozen; frozen != nil {
		size += frozen.Size()
	}
	return used == 0 || used+size <= p.config.Room
}

// activeSize returns the size of the active table with all that is queued. Range
// deletes take more room in the table than they were queued with.
func (p *Pipeline) activeSize() int64 { return max(p.used, p.Tables().Active.Size()) }

func (p *Pipeline) joinLine(size int64) *waiter {
	w := &waiter{signal: newSignal(), size: size}
	p.line.waiters = append(p.line.waiters, w)
	poke(p.due)
	return w
}

// leaveLine ends a wait, if w is not nil. Unless the writer uses its room, others may.
func (p *Pipeline) leaveLine(w *waiter, usesRoom bool) {
	if w == nil {
		return
	}
	if w.granted {
		p.line.granted -= w.size
	} else if i := slices.Index(p.line.waiters, w); i >= 0 {
		p.line.waiters = slices.Delete(p.line.waiters, i, i+1)
	}
	if !usesRoom {
		p.grantRoom()
	}
}

// grantRoom gives room to the writers at the front of the line, as far as it goes.
func (p *Pipeline) grantRoom() {
	for l := &p.line; !l.empty() && p.fits(l.waiters[0].size); l.waiters = l.waiters[1:] {
		w := l.waiters[0]
		w.granted, l.granted = true, l.granted+w.size
		w.fire(nil)
	}
}

// failLine tells every writer in the line why there will be no room.
func (p *Pipeline) failLine(err error) {
	for _, w := range p.line.waiters {
		w.fire(err)
	}
	p.line.waiters = nil
}
