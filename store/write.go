package store

// This file is the write path. Writers add their ops to the open group, and one
// goroutine appends whole groups to the journal, so that they share a sync. Ops
// become visible once they are durable or, in a relaxed store, at once.

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// relaxedDelay is how long a relaxed store gathers writes before it syncs them.
const relaxedDelay = 100 * time.Millisecond

// A signal is an outcome that many can wait for.
type signal struct {
	done chan struct{}
	err  error
}

func newSignal() *signal { return &signal{done: make(chan struct{})} }

func (s *signal) fire(err error) {
	s.err = err
	close(s.done)
}

func (s *signal) wait(ctx context.Context) error {
	if ctx.Done() == nil {
		<-s.done
		return s.err
	}
	select {
	case <-s.done:
		return s.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func poke(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// A group is the writes that go into one frame of the journal.
type group struct {
	*signal
	number uint64
	ops    []backend.Op
	next   shard.Label // the next record ID after these ops
	// latest indexes ops[:indexed] by key. Only transactions need it.
	latest  map[string]int
	indexed int
}

// queue is the writers' state, guarded by core.mu.
type queue struct {
	open, syncing *group
	groups        uint64 // how many there have been
	next          shard.Label
	used          int64   // the size of the active table and of the groups
	wanting       bool    // a writer has found no room
	room          *signal // fires when used drops, or a checkpoint fails
	paused        *signal // holds writers while the journal changes epoch
	backlogged    error   // why the last checkpoint failed
}

// A write is an atomic set of ops.
type write struct {
	ops []backend.Op
	// appends are records that get their IDs, from first on, as they are queued.
	appends [][]byte
	first   shard.Label
	tx      *Tx
}

func (w *write) size() int64 {
	size := pending.Size(w.ops...)
	for _, value := range w.appends {
		size += entrySize(nil, value)
	}
	return size
}

// entrySize returns what a user's key and value count for in a batch.
func entrySize(key, value []byte) int64 {
	return pending.Size(backend.Op{Key: key, Value: value}) + record.LabelSize + record.SumSize
}

func tooLargeBatch(size int64) error {
	if size <= MaxBatchSize {
		return nil
	}
	return fmt.Errorf("%w: a batch or transaction may hold %d MiB; split it, or use Load", ErrTooLarge, MaxBatchSize>>20)
}

// commit queues a write and waits until it is durable.
func (c *core) commit(ctx context.Context, w *write) error {
	g, err := c.enqueue(ctx, w)
	if err != nil || g == nil {
		return err
	}
	return g.wait(ctx)
}

// enqueue returns the group to wait for, or nil if there is no need to.
func (c *core) enqueue(ctx context.Context, w *write) (*group, error) {
	size := w.size()
	if err := errors.Join(c.writable(ctx), tooLargeBatch(size)); err != nil || size == 0 {
		return nil, err
	}
	if c.stalled.Load() {
		if err := c.sync(ctx); err != nil {
			return nil, err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		obstacle, err := c.admit(w, size)
		if err != nil {
			return nil, err
		}
		if obstacle == nil {
			break
		}
		c.mu.Unlock()
		select {
		case <-obstacle.done:
			err = obstacle.err
		case <-c.closing:
		case <-ctx.Done():
			err = ctx.Err()
		}
		c.mu.Lock()
		if err != nil {
			return nil, err
		}
	}

	w.first = c.next
	for _, value := range w.appends {
		w.ops = append(w.ops, record.Put(c.next, nil, value))
		c.next++
	}
	c.readers.invalidate(w.ops, w.tx)
	if c.open == nil {
		c.groups++
		c.open = &group{signal: newSignal(), number: c.groups}
		poke(c.wake)
	}
	c.open.ops, c.open.next = append(c.open.ops, w.ops...), c.next
	if c.used += size; c.used > c.dueAt() && c.backlogged == nil {
		poke(c.due)
	}
	if c.site.options.Relaxed {
		c.feedTaps(w.ops)
		c.show(w.ops, c.next)
		return nil, nil
	}
	return c.open, nil
}

// admit returns what a write has to wait for, if anything, or why it is refused.
func (c *core) admit(w *write, size int64) (*signal, error) {
	switch {
	case c.closed.Load():
		return nil, ErrClosed
	case w.tx != nil && w.tx.stale:
		return nil, errConflict
	case c.paused != nil:
		return c.paused, nil
	}
	// Checked under the lock, so that a move that lowers the limits and then
	// checkpoints has seen every record that is past them.
	limits := c.buckets.Limits()
	for _, op := range w.ops {
		if op.Value != nil && (len(op.Key) > limits.Key || len(op.Value) > limits.Value) {
			return nil, c.checkSizes(len(op.Key)-record.LabelSize, len(op.Value)-record.SumSize)
		}
	}
	for _, value := range w.appends {
		if err := c.checkSizes(0, len(value)); err != nil {
			return nil, err
		}
	}
	if frozen := c.tables.Load().frozen; frozen != nil {
		size += frozen.Size()
	}
	if c.used > 0 && c.used+size > c.limit {
		c.wanting = true
		poke(c.due)
		return c.room, nil
	}
	return c.readers.guarded(w.ops, w.tx), nil
}

// sizeLimits returns the largest key and value that the store takes now.
func (c *core) sizeLimits() (key, value int) {
	limits := c.buckets.Limits()
	return min(MaxKeySize, limits.Key-record.LabelSize), min(MaxValueSize, limits.Value-record.SumSize)
}

func (c *core) checkSizes(key, value int) error {
	maxKey, maxValue := c.sizeLimits()
	if key > maxKey {
		return fmt.Errorf("%w: a key of %d bytes; this store takes up to %d", ErrTooLarge, key, maxKey)
	}
	if value > maxValue {
		return fmt.Errorf("%w: a value of %d bytes; this store takes up to %d", ErrTooLarge, value, maxValue)
	}
	return nil
}

// show makes ops visible to readers.
func (c *core) show(ops []backend.Op, next shard.Label) {
	c.tables.Load().active.Add(ops)
	c.visible.Store(uint64(next))
}

func (c *core) committer() {
	for {
		select {
		case <-c.wake:
		case <-c.closing:
			return
		}
		if c.site.options.Relaxed {
			select {
			case <-time.After(relaxedDelay):
			case <-c.closing:
				return
			}
		}
		// Let the writers that the last group woke join this one.
		runtime.Gosched()
		_ = c.sync(context.Background()) // the writers get the error
	}
}

// Sync makes every write so far durable. Only a Relaxed store needs it.
func (c *core) Sync(ctx context.Context) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	return c.sync(ctx)
}

func (c *core) sync(ctx context.Context) error {
	if err := c.journaling.Lock(ctx); err != nil {
		return err
	}
	defer c.journaling.Unlock()
	return c.flush()
}

// flush appends the open group to the journal. The caller holds journaling.
func (c *core) flush() error {
	c.mu.Lock()
	g := c.open
	c.open, c.syncing = nil, g
	c.mu.Unlock()
	if g == nil {
		return nil
	}
	err := ErrClosed
	if c.journal != nil {
		c.frame = c.frame[:0]
		for _, op := range g.ops {
			c.frame = record.AppendOp(c.frame, op)
		}
		// No writer's context may cancel what the others are waiting for.
		err = c.journal.Append(context.Background(), c.frame)
		if cap(c.frame) > 4<<20 {
			c.frame = nil
		}
	}
	if err == nil && !c.site.options.Relaxed {
		c.show(g.ops, g.next)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.syncing = nil
	switch {
	case c.site.options.Relaxed:
		c.keep(g, err)
		return err
	case err != nil:
		c.drop(err)
	default:
		c.feedTaps(g.ops)
	}
	g.fire(err)
	return err
}

// drop follows a failed append. What was queued since may depend on the lost
// writes, through a transaction or a record ID, so it fails too.
func (c *core) drop(err error) {
	if c.open != nil {
		c.open.fire(err)
	}
	c.open, c.next, c.used = nil, shard.Label(c.visible.Load()), c.tables.Load().active.Size()
	c.readers.invalidateAll()
	c.makeRoom(nil)
}

// keep follows a relaxed store's append. If it failed, its writes have been
// acknowledged, so they are tried again, and new ones are refused meanwhile.
func (c *core) keep(g *group, err error) {
	if err != nil {
		if !c.stalled.Load() {
			c.site.Logger.Error("ringshard: cannot write the journal", "store", c.site.Places.Home(), "error", err)
		}
		if c.open != nil {
			g.ops = append(g.ops, c.open.ops...)
		}
		c.open = g
		poke(c.wake)
	}
	c.stalled.Store(err != nil)
}

// makeRoom wakes the writers that wait for room, with an error if there will be none.
func (c *core) makeRoom(err error) {
	c.room.fire(err)
	c.room = newSignal()
}
