package write

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// A queue puts writes in their serial order, gathers them in groups, and brings those into the active table.
type queue struct {
	config  *Config
	tables  atomic.Pointer[Tables]
	visible atomic.Uint64 // the next record ID, as readers see it
	wake    chan struct{} // tells the committer of an open group
	closing chan struct{}

	mu      sync.Mutex
	open    *Group      // the one that writes join, or nil
	syncing *Group      // the one that is being appended, or nil
	next    shard.Label // the next record ID after all that is queued
	readers readers
	room    room
	paused  *signal // holds writers while the journal changes epoch
	shared  bool    // several writes were in the last group
	closed  bool
}

func newQueue(config *Config, replayed *Replayed) *queue {
	q := &queue{config: config, wake: make(chan struct{}, 1), closing: make(chan struct{}), next: replayed.next}
	q.readers.byKey, q.readers.scanners = map[string][]*ReadSet{}, map[*ReadSet]bool{}
	q.room = room{limit: config.Room, tables: &q.tables, due: make(chan struct{}, 1), used: replayed.Active.Size()}
	q.tables.Store(&replayed.Tables)
	q.visible.Store(uint64(replayed.next))
	return q
}

func (q *queue) active() *pending.Table { return q.tables.Load().Active }

// A ticket is what a writer has left to do once its write is queued.
type ticket struct {
	group   *Group        // to wait for, or nil
	alone   bool          // no committer has been woken for the group, so the writer must see to it
	gathers bool          // other writers are about, so it should let them join first
	rest    time.Duration // how long the writer should then pause
}

// join adds a write to the open group, once there is room for it.
func (q *queue) join(ctx context.Context, w *Write, size int64, sync bool) (t ticket, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if err := q.admit(ctx, w, size); err != nil {
		return t, err
	}

	w.First = q.next
	for _, value := range w.Appends {
		w.Ops = append(w.Ops, record.Put(q.next, nil, value))
		q.next++
	}
	q.readers.invalidate(w.Ops, w.Reads)
	if w.Reads != nil {
		q.readers.transacted.Store(true)
	}
	if q.open == nil {
		q.open, t.alone, t.gathers = &Group{signal: newSignal()}, !sync, !sync && q.shared
	}
	g := q.open
	size, g.next = g.add(w, size), q.next
	q.room.use(size)
	if !sync {
		t.rest = q.room.throttle.pauseAfterWrite(size, q.room.usage())
	} else if !g.sync {
		g.sync = true
		poke(q.wake)
	}
	if q.config.Relaxed {
		q.insertQueued()
		q.publish(g)
		return t, nil
	}
	t.group = g
	return t, nil
}

// admit waits until a write may be queued, or says why it is refused. It gives up mu while it waits.
func (q *queue) admit(ctx context.Context, w *Write, size int64) (err error) {
	var place *waiter
	defer func() { q.room.leave(place, err == nil) }()
	for {
		if err := q.refusal(w); err != nil {
			return err
		}
		obstacle := q.paused
		if obstacle == nil {
			if obstacle = q.readers.guarded(w.Ops, w.Reads); obstacle != nil {
				q.room.leave(place, false) // the transaction that it waits for may need the room
				place = nil
			}
		}
		if obstacle == nil {
			if place != nil || (!q.room.wanted() && q.room.fits(size)) {
				return nil
			}
			place = q.room.join(size)
			obstacle = place.signal
		}
		q.mu.Unlock()
		select {
		case <-obstacle.done:
			err = obstacle.err
		case <-q.closing:
		case <-ctx.Done():
			err = ctx.Err()
		}
		q.mu.Lock()
		if err != nil {
			return err
		}
	}
}

func (q *queue) refusal(w *Write) error {
	if q.closed {
		return backend.ErrClosed
	}
	if w.Reads != nil && w.Reads.stale != nil {
		return w.Reads.stale
	}
	if q.config.Reachable != nil {
		if err := q.config.Reachable(w, q.next); err != nil {
			return err
		}
	}
	// Checked under the lock, so that a move that lowers the limits and then
	// checkpoints has seen every record that is past them.
	limits := q.config.Limits()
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

// take closes the open group for its append, and returns it, or nil if there is none.
func (q *queue) take() *Group {
	const overlapFrom = 8 // writes, whose insertion is worth a goroutine
	q.mu.Lock()
	defer q.mu.Unlock()
	g := q.open
	q.open, q.syncing = nil, g
	if g != nil && g.sync && len(g.ops) >= overlapFrom && !q.config.Relaxed {
		go func() { // so that it takes no time beyond the sync's
			q.mu.Lock()
			defer q.mu.Unlock()
			q.insert(q.syncing)
		}()
	}
	return g
}

// settle follows a group's append. If that has succeeded, it is left to the caller to tell the writers.
func (q *queue) settle(g *Group, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.insert(g)
	q.syncing, q.shared = nil, g.writes > 1
	q.room.throttle.appended(g)
	switch {
	case q.config.Relaxed && err != nil:
		q.requeue(g)
	case q.config.Relaxed: // it was published write by write
	case err != nil:
		q.fail(g, err)
	default:
		q.publish(g)
	}
}

// insertQueued adds to the active table what the groups have gained, in order. It is put off
// until a transaction or the committer needs it, so that readers meet the table's lock less often.
func (q *queue) insertQueued() {
	q.insert(q.syncing)
	q.insert(q.open)
}

func (q *queue) insert(g *Group) {
	if g != nil && g.inserted < len(g.ops) {
		g.seq, g.inserted = q.active().Add(g.ops[g.inserted:]), len(g.ops)
	}
}

// publish makes what has been inserted of a group visible to readers.
func (q *queue) publish(g *Group) {
	q.active().Publish(g.seq)
	q.visible.Store(uint64(g.next))
}

// fail follows a failed append. What was queued since may depend on the lost
// writes, through a transaction or a record ID, so it fails too.
func (q *queue) fail(g *Group, err error) {
	if q.open != nil {
		g.ops = append(g.ops, q.open.ops[:q.open.inserted]...)
		defer q.open.fire(err)
	}
	defer g.fire(err)
	q.active().Rollback(g.ops)
	q.open, q.next = nil, shard.Label(q.visible.Load())
	q.readers.invalidateAll(err)
	q.room.recount()
}

// requeue follows a relaxed store's failed append. Its writes have been acknowledged, so they are tried again.
func (q *queue) requeue(g *Group) {
	if q.open != nil {
		g.ops = append(g.ops, q.open.ops...)
	}
	q.open, g.inserted = g, len(g.ops)
	poke(q.wake)
}

// pause holds new writes back until resume.
func (q *queue) pause() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.paused = newSignal()
}

// freezeTable sets the active table of a paused queue aside.
func (q *queue) freezeTable() { q.tables.Store(q.tables.Load().frozen(shard.Label(q.visible.Load()))) }

// resume ends a pause. If emptied is set, the active table holds no write.
func (q *queue) resume(emptied bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if emptied {
		q.readers.transacted.Store(false)
		q.room.recount()
	}
	q.paused.fire(nil)
	q.paused = nil
}

// close refuses further writes, and those that wait.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	close(q.closing)
}
