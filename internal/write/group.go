package write

import (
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
	sync bool        // whether any of the writes wants a sync
	next shard.Label // the next record ID after these ops
	// The active table has ops[:inserted], and gave the last of them this sequence number.
	inserted int
	seq      uint64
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
