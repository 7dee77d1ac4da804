package read

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A merger merges the sorted runs of a piece, one after the other. Whenever a run is cut off
// by its budget, the query's range shrinks to end there.
type merger struct {
	Query
	held    []Item // of the runs so far, deletes included
	deletes int    // at least those in held
	borrows bool   // whether held may have bytes of a table
	arena   record.Arena
	// inVain is the first key by which a run had passed over enough keys for a gap, or empty.
	inVain  []byte
	longest int // that either list has been

	// These belong to the run that is being read.
	over   bool   // it overrides what is held, instead of lying below it
	merged []Item // what will be held after it
	passed int    // how many of held have been merged
	size   int    // of the records in merged
	room   int    // for its records
	slack  int    // for its deletes, and for what it passes over
	passes int    // how many of those it has had
}

// An origin says where an item of a piece comes from.
type origin struct {
	deleted  bool
	borrowed bool // its bytes are a table's, and are copied only if it is returned
	own      bool // it is, or is deleted by, a transaction's own write
}

const (
	itemOverhead = 64
	// leastSlack lets the smallest piece get past a few deleted keys.
	leastSlack = 8 * itemOverhead
	// shortestGap is the number of deleted keys that cost more to walk than to note.
	shortestGap = 4
)

func (it *Item) size() int { return len(it.Key) + len(it.Value) + itemOverhead }

func (m *merger) start(q Query) {
	m.Query, m.held, m.deletes, m.borrows, m.inVain = q, m.held[:0], 0, false, m.inVain[:0]
}

func (m *merger) reset() {
	clear(m.held[:min(m.longest, cap(m.held))])
	clear(m.merged[:min(m.longest, cap(m.merged))])
	m.Query, m.arena, m.longest = Query{}, record.Arena{}, 0
}

func (m *merger) order(a, b []byte) int {
	if m.Reverse {
		return bytes.Compare(b, a)
	}
	return bytes.Compare(a, b)
}

// begin starts a run.
func (m *merger) begin(budget int, over bool) {
	m.over, m.merged, m.passed, m.size = over, m.merged[:0], 0, 0
	m.room, m.slack, m.passes = budget, budget+leastSlack, 0
}

// take adds the run's next record, which is intact, or a delete if stored is nil. Like the other
// steps of a run, it reports whether the run may go on.
func (m *merger) take(key, stored []byte, from origin) bool {
	wanted, more := m.reach(key)
	if wanted {
		return m.add(key, stored, from)
	}
	return more
}

// reach merges what is held up to the run's next key, and reports whether the run's record counts.
func (m *merger) reach(key []byte) (wanted, more bool) {
	for m.passed < len(m.held) {
		order := m.order(m.held[m.passed].Key, key)
		if order > 0 {
			break
		}
		if order == 0 && m.over {
			m.passed++
			break
		}
		if more := m.keep(); !more || order == 0 {
			return false, more
		}
	}
	return true, true
}

// keep merges the next item that is held.
func (m *merger) keep() (more bool) {
	it := &m.held[m.passed]
	m.merged = append(m.merged, *it)
	if m.passed++; it.deleted {
		return true
	}
	m.size += it.size()
	return m.size < m.budget || m.cutAfter(it.Key)
}

// add adds the record of a key that has been reached.
func (m *merger) add(key, stored []byte, from origin) (more bool) {
	it := Item{Key: key, origin: from}
	if it.deleted = stored == nil; !it.deleted {
		it.Value, it.Expires = record.Split(key, stored)
		if it.ValueSize = int32(len(it.Value)); m.leavesOut(len(it.Value)) {
			it.Value = nil
		} else if m.Stored {
			it.Value = stored
		}
	}
	if m.borrows = m.borrows || it.borrowed; !it.borrowed {
		m.copy(&it)
	}
	m.merged = append(m.merged, it)
	if it.deleted {
		m.deletes++
		return m.passOver(it.Key)
	}
	m.size, m.room = m.size+it.size(), m.room-it.size()
	return (m.room > 0 && m.size < m.budget) || m.cutAfter(it.Key)
}

func (m *merger) copy(it *Item) {
	if len(it.Value) < record.Large {
		m.arena.Reserve(2*len(it.Key) + 1 + len(it.Value)) // the key may also end the range
	}
	if it.Key = m.arena.Copy(it.Key); it.Value != nil {
		it.Value = m.arena.Copy(it.Value)
	}
}

// passOver counts a key of the run that gives no record.
func (m *merger) passOver(key []byte) (more bool) {
	m.slack, m.passes = m.slack-len(key)-itemOverhead, m.passes+1
	if (m.passes == shortestGap || m.slack <= 0) && (len(m.inVain) == 0 || m.order(key, m.inVain) < 0) {
		m.inVain = append(m.inVain[:0], key...)
	}
	return m.slack > 0 || m.cutAfter(key)
}

// leaves reports whether a record that has been reached is left to the next piece, because it is
// large and this one has something to return. That way nobody pays for a value that they stop short of.
func (m *merger) leaves(key, stored []byte) bool {
	if len(stored) < record.Large || m.size == 0 || len(stored) < m.room || m.leavesOut(len(stored)) {
		return false
	}
	m.Range = record.Before(m.Range, m.arena.Copy(key))
	return true
}

// cutAfter ends the range with a key, and returns false. The bound is a copy, since an item's key is the caller's to change.
func (m *merger) cutAfter(key []byte) (more bool) {
	if m.Reverse {
		m.Start = m.arena.Copy(key)
	} else {
		m.End = m.arena.Above(key)
	}
	return false
}

// end ends a run.
func (m *merger) end() {
	for m.passed < len(m.held) && m.Contains(m.held[m.passed].Key) && m.keep() {
	}
	m.longest = max(m.longest, len(m.merged))
	m.held, m.merged = m.merged, m.held
}

// lastOfGap returns the last of the deleted keys with which the piece begins, if they are worth
// noting. Unless own is set, a transaction's own write ends them.
func (m *merger) lastOfGap(own bool) []byte {
	n := 0
	for n < len(m.held) && m.held[n].deleted && (own || !m.held[n].own) {
		n++
	}
	if n == 0 || (n < shortestGap && len(m.held[n-1].Key) < leastSlack/shortestGap) {
		return nil
	}
	return m.held[n-1].Key
}

// emptyFront returns the part of the range before the first record, if finding that took some work.
func (m *merger) emptyFront(asked backend.Range) (gap backend.Range, found bool) {
	n := slices.IndexFunc(m.held, func(it Item) bool { return !it.deleted })
	if n < 0 {
		return m.Range, len(m.inVain) > 0 || !record.Empty(record.Rest(asked, m.Range))
	}
	if len(m.inVain) == 0 || m.order(m.held[n].Key, m.inVain) < 0 {
		return gap, false
	}
	return record.Before(m.Range, m.held[n].Key), true
}

// items returns the records that are held, with bytes of their own.
func (m *merger) items() []Item {
	if m.deletes > 0 {
		m.held = slices.DeleteFunc(m.held, func(it Item) bool { return it.deleted })
	}
	for i := 0; m.borrows && i < len(m.held); i++ {
		if it := &m.held[i]; it.borrowed {
			m.copy(it)
		}
	}
	return m.held
}
