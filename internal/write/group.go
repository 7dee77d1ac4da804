package write

import (
	"bytes"
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// A Write is an atomic set of ops.
type Write struct {
	Ops []backend.Op
	// Appends are records that get their IDs, from First on, as they are queued.
	Appends [][]byte
	First   shard.Label
	// Reads, if set, is what a transaction has read. If that is stale, the write fails with [ErrConflict].
	Reads *ReadSet
	// NoSync lets the write return once it is in the journal, where it outlives the process but
	// not yet a power cut. It has no effect if the home is on a server, or the store is relaxed.
	NoSync bool
	// Noted says that the last op puts a key that many writes put, and that only such last ops touch.
	// A group keeps just the latest of them.
	Noted bool
}

func (w *Write) size() int64 {
	size := pending.Size(w.Ops...)
	for _, value := range w.Appends {
		size += EntrySize(nil, value)
	}
	return size
}

// A Group is the writes that go into one frame of the journal.
type Group struct {
	*signal
	ops  []backend.Op
	size int64
	// writes counts those that have joined.
	writes int
	// notedEnd is the index just past the last op of a Noted write, or 0.
	notedEnd int
	sync     bool        // whether any of the writes wants a sync
	next     shard.Label // the next record ID after these ops
	// The active table has ops[:inserted], and gave the last of them this sequence number.
	inserted int
	seq      uint64
}

// add takes the ops of a write of some size, and returns by how much the group has grown.
func (g *Group) add(w *Write, size int64) (grown int64) {
	ops := w.Ops
	if last := len(ops) - 1; w.Noted && g.notedEnd > g.inserted && bytes.Equal(g.ops[g.notedEnd-1].Key, ops[last].Key) {
		size -= pending.Size(g.ops[g.notedEnd-1])
		g.ops[g.notedEnd-1], ops = ops[last], ops[:last]
	} else if w.Noted {
		g.notedEnd = len(g.ops) + len(ops)
	}
	g.ops, g.size, g.writes = append(g.ops, ops...), g.size+size, g.writes+1
	return size
}

// Wait returns once the group is as durable as its writers want, or has failed. A nil group is durable.
func (g *Group) Wait(ctx context.Context) error {
	if g == nil {
		return nil
	}
	return g.wait(ctx)
}

// Ended reports whether Wait would return at once.
func (g *Group) Ended() bool {
	if g == nil {
		return true
	}
	select {
	case <-g.done:
		return true
	default:
		return false
	}
}

// Failed reports whether the group is known to have failed. It does not wait.
func (g *Group) Failed() bool { return g != nil && g.Ended() && g.err != nil }
