// Package write is the write path:
//
//	Commit ──► queue ──► journal ──► pending table ──checkpoint──► buckets
//
// Queue (queue.go). A write waits its turn until the pending tables have room for it, and
// then joins the open group. The order in which writes are queued is their serial order.
// A crash here loses a write that nobody has been told of.
//
// Group commit (this file). One goroutine appends the whole open group to the journal
// as one frame, so its writes share a sync, and a crash keeps all of them or none. They
// enter the active table meanwhile, or sooner if a transaction reads. After the sync they are
// published to all readers, and their callers return. If the append fails, they are taken
// out again, and so is the group queued behind them, which may have read from them. A
// relaxed store makes writes visible when they are queued, and tries a failed append again.
//
// NoSync (appender.go). A group in which no write wants a sync is appended without one, and
// then published. Its writer does that itself if the journal is free. A kill loses none of
// these frames, and a power cut leaves a prefix of them. They are synced with the next group
// that wants it, by Sync or a freeze, or else within a second, and only then reach the tap.
//
// Checkpoint (checkpointer.go). Freeze holds writers for a moment, starts the journal's
// next epoch and sets the table aside, so that a table holds exactly what its epoch does.
// The frozen table is written to the buckets, and then the manifest notes that its epoch
// is dead. After a crash before that note, Open replays both epochs into two tables, and
// the checkpoint is done again, which is harmless.
package write

import (
	"cmp"
	"context"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/shard"
)

// relaxedDelay is how long a relaxed store gathers writes before it syncs them.
const relaxedDelay = 100 * time.Millisecond

// Config is what a pipeline needs from its store.
type Config struct {
	// Room is the size that both pending tables may have together.
	Room    int64
	Relaxed bool
	Logger  *slog.Logger
	// Limits returns the largest stored key and value that the buckets take now.
	Limits func() backend.Limits
	// Writable returns an error if the store takes no writes now.
	Writable func(context.Context) error
	// Admit, if set, may refuse or delay a write of some size. No lock is held.
	Admit func(ctx context.Context, w *Write, size int64) error
	// Reachable, if set, may refuse a write whose appends would get the IDs from next on.
	// It runs under the queue's lock.
	Reachable func(w *Write, next shard.Label) error
	// Upgrade, if set, must succeed before the journal gets an op that format 1 lacks.
	Upgrade func(context.Context) error
	// Current, if set, reports whether the store has format 3 on disk. Until then every write is synced.
	Current func() bool
	// Tap, if set, sees all that the journal takes.
	Tap Tap
}

// A Pipeline makes writes durable and visible. It is safe for concurrent use.
type Pipeline struct {
	config   Config
	tables   atomic.Pointer[Tables]
	visible  atomic.Uint64 // the next record ID, as readers see it
	upgraded atomic.Bool
	stalled  atomic.Bool // a relaxed store's writes are not reaching the journal
	// transacted is set while the active epoch may hold a write of a transaction.
	transacted atomic.Bool

	log  *appender
	lazy bool // whether the journal can put a sync off

	mu sync.Mutex
	queue

	wake, due chan struct{} // for the committer and the checkpointer
	closing   chan struct{}
	committer sync.WaitGroup
}

// New returns a pipeline that goes on from a replayed journal. Start sets it going.
func New(config Config, log journal.Journal, replayed *Replayed) *Pipeline {
	p := &Pipeline{
		config: config, log: newAppender(log, config.Tap),
		queue: queue{next: replayed.next, used: replayed.Active.Size(), readers: readers{byKey: map[string][]*ReadSet{}, scanners: map[*ReadSet]bool{}}},
		wake:  make(chan struct{}, 1), due: make(chan struct{}, 1), closing: make(chan struct{}),
	}
	_, p.lazy = log.(journal.Lazy)
	p.tables.Store(&replayed.Tables)
	p.visible.Store(uint64(replayed.next))
	return p
}

// Start begins to commit what is queued.
func (p *Pipeline) Start() { p.committer.Go(p.commitGroups) }

// Tables returns the writes that are not in the buckets yet.
func (p *Pipeline) Tables() *Tables { return p.tables.Load() }

// Next returns the record ID above all that readers can see.
func (p *Pipeline) Next() shard.Label { return shard.Label(p.visible.Load()) }

// AtRest runs fn while no write can become visible, with the next record ID. It must be short.
func (p *Pipeline) AtRest(fn func(next shard.Label)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fn(p.Next())
}

// Commit queues a write and waits until it is durable.
func (p *Pipeline) Commit(ctx context.Context, w *Write) error {
	g, err := p.Enqueue(ctx, w)
	if err != nil {
		return err
	}
	return g.Wait(ctx)
}

func (p *Pipeline) commitGroups() {
	for began := time.Now(); ; {
		select {
		case <-p.wake:
		case <-p.log.overdue.C:
			p.syncOverdue()
			continue
		case <-p.closing:
			return
		}
		if p.config.Relaxed {
			select {
			case <-time.After(relaxedDelay):
			case <-p.closing:
				return
			}
		}
		p.pause(began)
		began = time.Now()
		// Let the writers that the last group woke join this one.
		runtime.Gosched()
		_ = p.log.Lock(context.Background()) // cannot fail with this context
		_ = p.flush()                        // the writers get the error
		p.log.Unlock()
	}
}

// syncOverdue syncs the frames whose writers have not waited for that.
func (p *Pipeline) syncOverdue() {
	_ = p.log.Lock(context.Background()) // cannot fail with this context
	err := p.log.sync()
	p.log.Unlock()
	if err != nil { // the next write gets it too
		p.config.Logger.Error("ringshard: cannot sync the journal", "error", err)
	}
}

// skipsSync reports whether a write may return before it is synced.
func (p *Pipeline) skipsSync(w *Write) bool {
	return w.NoSync && p.lazy && !p.config.Relaxed && (p.config.Current == nil || p.config.Current())
}

// commitAtOnce appends the open group, which wants no sync, in its writer's goroutine. That
// takes less time than waking the committer, who gets the job only if the journal is busy.
func (p *Pipeline) commitAtOnce() {
	if !p.log.TryLock() {
		poke(p.wake)
		return
	}
	defer p.log.Unlock()
	_ = p.flush() // the group gets the error
}

// Sync makes every write that is queued, or has returned, durable.
func (p *Pipeline) Sync(ctx context.Context) error {
	if err := p.log.Lock(ctx); err != nil {
		return err
	}
	defer p.log.Unlock()
	return cmp.Or(p.flush(), p.log.sync())
}

// flush appends the open group to the journal. The caller holds the appender's lock.
func (p *Pipeline) flush() error {
	const overlapFrom = 8 // writes, whose insertion is worth a goroutine
	p.mu.Lock()
	g := p.open
	p.open, p.syncing = nil, g
	p.mu.Unlock()
	if g == nil {
		return nil
	}
	if len(g.ops) >= overlapFrom && g.sync && !p.config.Relaxed {
		go func() { // so that it takes no time beyond the sync's
			p.mu.Lock()
			defer p.mu.Unlock()
			p.insert(p.syncing)
		}()
	}
	err := p.log.append(g.ops, g.sync)

	p.mu.Lock()
	defer p.mu.Unlock()
	p.insert(g)
	p.syncing = nil
	if g.sync { // the writers of any other have paced themselves
		p.throttle.lastGroup = g.size
	} else {
		p.throttle.lastGroup = 0
	}
	switch {
	case p.config.Relaxed:
		p.requeue(g, err)
		return err
	case err != nil:
		p.failQueued(g, err)
	default:
		p.publish(g)
	}
	g.fire(err)
	return err
}

// insertQueued adds to the active table what the groups have gained, in order. It is put off
// until a transaction or the committer needs it, so that readers meet the table's lock less often.
func (p *Pipeline) insertQueued() {
	p.insert(p.syncing)
	p.insert(p.open)
}

func (p *Pipeline) insert(g *Group) {
	if g != nil && g.inserted < len(g.ops) {
		g.seq, g.inserted = p.Tables().Active.Add(g.ops[g.inserted:]), len(g.ops)
	}
}

// publish makes what has been inserted of a group visible to readers.
func (p *Pipeline) publish(g *Group) {
	p.Tables().Active.Publish(g.seq)
	p.visible.Store(uint64(g.next))
}

// failQueued follows a failed append. What was queued since may depend on the lost
// writes, through a transaction or a record ID, so it fails too.
func (p *Pipeline) failQueued(g *Group, err error) {
	active := p.Tables().Active
	if p.open != nil {
		g.ops = append(g.ops, p.open.ops[:p.open.inserted]...)
		defer p.open.fire(err)
	}
	active.Rollback(g.ops)
	p.open, p.next, p.used = nil, p.Next(), active.Size()
	p.readers.invalidateAll(err)
	p.grantRoom()
}

// requeue follows a relaxed store's append. If it failed, its writes have been
// acknowledged, so they are tried again, and new ones are refused meanwhile.
func (p *Pipeline) requeue(g *Group, err error) {
	if err != nil {
		if !p.stalled.Load() {
			p.config.Logger.Error("ringshard: cannot write the journal", "error", err)
		}
		if p.open != nil {
			g.ops = append(g.ops, p.open.ops...)
		}
		p.open, g.inserted = g, len(g.ops)
		poke(p.wake)
	}
	p.stalled.Store(err != nil)
}

// Stop refuses further writes, and ends the committer. What is queued awaits a last Sync.
func (p *Pipeline) Stop() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	close(p.closing)
	p.committer.Wait()
}

// Close closes the journal of a stopped pipeline. If idle, all of it has been checkpointed.
func (p *Pipeline) Close(idle bool) error {
	_ = p.log.Lock(context.Background()) // cannot fail with this context
	defer p.log.Unlock()
	err := p.log.journal.Close(idle)
	p.log.journal = nil
	return err
}
