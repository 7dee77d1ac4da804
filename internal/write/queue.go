package write

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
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
	number uint64
	ops    []backend.Op
	next   shard.Label // the next record ID after these ops
	// latest indexes ops[:indexed] by key. Only transactions need it.
	latest  map[string]int
	indexed int
}

// Wait returns once the group is durable, or has failed.
func (g *Group) Wait(ctx context.Context) error { return g.wait(ctx) }

// queue is the writers' state, guarded by Pipeline.mu.
type queue struct {
	open, syncing *Group
	groups        uint64 // how many there have been
	next          shard.Label
	readers       readers
	used          int64   // the size of the active table and of the groups
	wanting       bool    // a writer has found no room
	room          *signal // fires when used drops, or a checkpoint fails
	paused        *signal // holds writers while the journal changes epoch
	backlogged    bool    // the last checkpoint failed
	closed        bool
}

// Enqueue gives a write its place in the serial order. It returns the group to
// wait for, or nil if there is no need to.
func (p *Pipeline) Enqueue(ctx context.Context, w *Write) (*Group, error) {
	size := w.size()
	if err := errors.Join(p.config.Writable(ctx), CheckBatchSize(size)); err != nil || size == 0 {
		return nil, err
	}
	if p.stalled.Load() {
		if err := p.Sync(ctx); err != nil {
			return nil, err
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		obstacle, err := p.admit(w, size)
		if err != nil {
			return nil, err
		}
		if obstacle == nil {
			break
		}
		p.mu.Unlock()
		select {
		case <-obstacle.done:
			err = obstacle.err
		case <-p.closing:
		case <-ctx.Done():
			err = ctx.Err()
		}
		p.mu.Lock()
		if err != nil {
			return nil, err
		}
	}

	w.First = p.next
	for _, value := range w.Appends {
		w.Ops = append(w.Ops, record.Put(p.next, nil, value))
		p.next++
	}
	p.readers.invalidate(w.Ops, w.Reads)
	if p.open == nil {
		p.groups++
		p.open = &Group{signal: newSignal(), number: p.groups}
		poke(p.wake)
	}
	p.open.ops, p.open.next = append(p.open.ops, w.Ops...), p.next
	if p.used += size; p.used > p.dueAt() && !p.backlogged {
		poke(p.due)
	}
	if p.config.Relaxed {
		p.notify(w.Ops)
		p.publish(w.Ops, p.next)
		return nil, nil
	}
	return p.open, nil
}

// admit returns what a write has to wait for, if anything, or why it is refused.
func (p *Pipeline) admit(w *Write, size int64) (*signal, error) {
	switch {
	case p.closed:
		return nil, backend.ErrClosed
	case w.Reads != nil && w.Reads.stale:
		return nil, ErrConflict
	case p.paused != nil:
		return p.paused, nil
	}
	// Checked under the lock, so that a move that lowers the limits and then
	// checkpoints has seen every record that is past them.
	limits := p.config.Limits()
	for _, op := range w.Ops {
		if op.Value != nil && (len(op.Key) > limits.Key || len(op.Value) > limits.Value) {
			return nil, CheckSizes(limits, len(op.Key)-record.LabelSize, len(op.Value)-record.SumSize)
		}
	}
	for _, value := range w.Appends {
		if err := CheckSizes(limits, 0, len(value)); err != nil {
			return nil, err
		}
	}
	if frozen := p.Tables().Frozen; frozen != nil {
		size += frozen.Size()
	}
	if p.used > 0 && p.used+size > p.config.Room {
		p.wanting = true
		poke(p.due)
		return p.room, nil
	}
	return p.readers.guarded(w.Ops, w.Reads), nil
}

// makeRoom wakes the writers that wait for room, with an error if there will be none.
func (p *Pipeline) makeRoom(err error) {
	p.room.fire(err)
	p.room = newSignal()
}
