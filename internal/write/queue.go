package write

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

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

// queue is the writers' state, guarded by Pipeline.mu.
type queue struct {
	open, syncing *Group
	next          shard.Label
	readers       readers
	used          int64 // the size of the active table and of the groups
	line          line
	throttle      throttle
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
	if p.config.Admit != nil {
		if err := p.config.Admit(ctx, w, size); err != nil {
			return nil, err
		}
	}
	if p.config.Upgrade != nil && !p.upgraded.Load() && slices.ContainsFunc(w.Ops, record.NeedsFormat2) {
		if err := p.config.Upgrade(ctx); err != nil {
			return nil, fmt.Errorf("upgrade the store's format: %w", err)
		}
		p.upgraded.Store(true)
	}
	if p.stalled.Load() {
		if err := p.Sync(ctx); err != nil {
			return nil, err
		}
	}
	sync := !p.skipsSync(w)
	g, alone, rest, err := p.join(ctx, w, size, sync)
	if alone {
		p.commitAtOnce()
	}
	time.Sleep(rest)
	return g, err
}

// join adds a write to the open group, which it returns. Alone says that no committer has been
// woken for that group, and rest is how long the writer should then pause.
func (p *Pipeline) join(ctx context.Context, w *Write, size int64, sync bool) (g *Group, alone bool, rest time.Duration, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.admit(ctx, w, size); err != nil {
		return nil, false, 0, err
	}

	w.First = p.next
	for _, value := range w.Appends {
		w.Ops = append(w.Ops, record.Put(p.next, nil, value))
		p.next++
	}
	p.readers.invalidate(w.Ops, w.Reads)
	if w.Reads != nil {
		p.transacted.Store(true)
	}
	if p.open == nil {
		p.open, alone = &Group{signal: newSignal()}, !sync
	}
	if sync && !p.open.sync {
		p.open.sync = true
		poke(p.wake)
	}
	if !sync {
		rest = p.pace(size)
	}
	p.open.ops, p.open.next = append(p.open.ops, w.Ops...), p.next
	p.open.size += size
	if p.used += size; p.crowded() && !p.backlogged {
		poke(p.due)
	}
	if p.config.Relaxed {
		p.insertQueued()
		p.publish(p.open)
		return nil, false, 0, nil
	}
	return p.open, alone, rest, nil
}

// admit waits until a write may be queued, or says why it is refused. It gives up mu while it waits.
func (p *Pipeline) admit(ctx context.Context, w *Write, size int64) (err error) {
	var place *waiter
	defer func() { p.leaveLine(place, err == nil) }()
	for {
		if err := p.refusal(w); err != nil {
			return err
		}
		obstacle := p.paused
		if obstacle == nil {
			if obstacle = p.readers.guarded(w.Ops, w.Reads); obstacle != nil {
				p.leaveLine(place, false) // the transaction that it waits for may need the room
				place = nil
			}
		}
		if obstacle == nil {
			if place != nil || (p.line.empty() && p.fits(size)) {
				return nil
			}
			place = p.joinLine(size)
			obstacle = place.signal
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
			return err
		}
	}
}

func (p *Pipeline) refusal(w *Write) error {
	if p.closed {
		return backend.ErrClosed
	}
	if w.Reads != nil && w.Reads.stale != nil {
		return w.Reads.stale
	}
	if p.config.Reachable != nil {
		if err := p.config.Reachable(w, p.next); err != nil {
			return err
		}
	}
	// Checked under the lock, so that a move that lowers the limits and then
	// checkpoints has seen every record that is past them.
	limits := p.config.Limits()
	for _, op := range w.Ops {
		if op.Value != nil && (len(op.Key) > limits.Key || len(op.Value) > limits.Value) && !record.IsRangeDelete(op) {
			keySize, valueSize := record.Sizes(op.Key, op.Value)
			if err := CheckSizes(limits, keySize, valueSize); err != nil {
				return err
			}
		}
	}
	for _, value := range w.Appends {
		if err := CheckSizes(limits, 0, len(value)); err != nil {
			return err
		}
	}
	return nil
}
