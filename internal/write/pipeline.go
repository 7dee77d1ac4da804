// Package write is the write path:
//
//	Commit ──► queue ──► journal ──► pending table ──checkpoint──► buckets
//
// A [Pipeline] checks each write, and hands it to the parts below.
//
// Queue (queue.go). A write waits its turn until the pending tables have room for it (room.go),
// and then joins the open group. The order in which writes are queued is their serial order,
// so it also decides which transactions conflict (conflicts.go). A crash here loses a write that
// nobody has been told of.
//
// Group commit (committer.go). One goroutine appends the whole open group to the journal
// as one frame, so its writes share a sync, and a crash keeps all of them or none. They
// enter the active table meanwhile, or sooner if a transaction reads. After the sync they are
// published to all readers, the tap gets the frame, and their callers return. If the append fails,
// they are taken out again, and so is the group queued behind them, which may have read from
// them. A relaxed store makes writes visible when they are queued, and tries a failed append again.
//
// NoSync (appender.go). A group in which no write wants a sync is appended without one, and
// then published. Its writer does that itself if the journal is free, and first yields to the
// other writers if the last group had several. A kill loses none of these frames, and a power
// cut leaves a prefix of them. They are synced with the next group that wants it, by Sync or a
// freeze, or else within a second, and only then reach the tap.
//
// Checkpoint (checkpointer.go). A freeze holds writers for a moment, starts the journal's
// next epoch and sets the table aside, so that a table holds exactly what its epoch does.
// The frozen table is written to the buckets, and then the manifest notes that its epoch
// is dead. After a crash before that note, Open replays both epochs into two tables, and
// the checkpoint is done again, which is harmless. While one is behind, writers are slowed (throttle.go).
//
// The lock order is: the checkpointer's, the appender's, the queue's.
package write

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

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
	// Conflicts is where transactions note what they read.
	Conflicts Conflicts

	config    Config
	queue     *queue
	committer *committer
	lazy      bool // whether the journal can put a sync off
	upgraded  atomic.Bool
}

// New returns a pipeline that goes on from a replayed journal. Start sets it going.
func New(config Config, log journal.Journal, replayed *Replayed) *Pipeline {
	p := &Pipeline{config: config}
	p.queue = newQueue(&p.config, replayed)
	p.Conflicts = Conflicts{p.queue}
	p.committer = &committer{config: &p.config, queue: p.queue, log: newAppender(log, config.Tap)}
	_, p.lazy = log.(journal.Lazy)
	return p
}

// Start begins to commit what is queued.
func (p *Pipeline) Start() { p.committer.loop.Go(p.committer.run) }

// Tables returns the writes that are not in the buckets yet.
func (p *Pipeline) Tables() *Tables { return p.queue.tables.Load() }

// Next returns the record ID above all that readers can see.
func (p *Pipeline) Next() shard.Label { return shard.Label(p.queue.visible.Load()) }

// AtRest runs fn while no write can become visible, with the next record ID. It must be short.
func (p *Pipeline) AtRest(fn func(next shard.Label)) {
	p.queue.mu.Lock()
	defer p.queue.mu.Unlock()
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

// Enqueue gives a write its place in the serial order. It returns the group to
// wait for, or nil if there is no need to.
func (p *Pipeline) Enqueue(ctx context.Context, w *Write) (*Group, error) {
	queued, err := p.Join(ctx, w)
	queued.Send()
	return queued.group, err
}

// A Queued is a write that has its place in the serial order.
type Queued struct {
	ticket
	committer *committer
}

// Group returns the one to wait for, or nil if there is no need to.
func (q Queued) Group() *Group { return q.group }

// Join is the part of Enqueue that fixes the order. It is for a caller with a lock of its own, who
// calls Send as soon as that is released, so that others can join the queue during the append.
func (p *Pipeline) Join(ctx context.Context, w *Write) (Queued, error) {
	size := w.size()
	if err := errors.Join(p.config.Writable(ctx), CheckBatchSize(size)); err != nil || size == 0 {
		return Queued{}, err
	}
	if err := p.prepare(ctx, w, size); err != nil {
		return Queued{}, err
	}
	joined, err := p.queue.join(ctx, w, size, !p.skipsSync(w))
	return Queued{joined, p.committer}, err
}

// Send does the writer's own share of the work: it may append the group, and pause while a checkpoint is behind.
func (q Queued) Send() {
	if q.gathers {
		// An append does not block, so without this each writer makes its own while the others wait for a processor.
		runtime.Gosched()
	}
	if q.alone && !q.group.Ended() {
		q.committer.flushAtOnce()
	}
	time.Sleep(q.rest)
}

// prepare makes the disks, the format and the journal ready for a write.
func (p *Pipeline) prepare(ctx context.Context, w *Write, size int64) error {
	if p.config.Admit != nil {
		if err := p.config.Admit(ctx, w, size); err != nil {
			return err
		}
	}
	if p.config.Upgrade != nil && !p.upgraded.Load() && slices.ContainsFunc(w.Ops, record.NeedsFormat2) {
		if err := p.config.Upgrade(ctx); err != nil {
			return fmt.Errorf("upgrade the store's format: %w", err)
		}
		p.upgraded.Store(true)
	}
	if p.committer.stalled.Load() {
		return p.Sync(ctx)
	}
	return nil
}

// skipsSync reports whether a write may return before it is synced.
func (p *Pipeline) skipsSync(w *Write) bool {
	return w.NoSync && p.lazy && !p.config.Relaxed && (p.config.Current == nil || p.config.Current())
}

// Sync makes every write that is queued, or has returned, durable.
func (p *Pipeline) Sync(ctx context.Context) error {
	return p.committer.log.with(ctx, p.committer.flushAndSync)
}

// WithJournal lends the journal to use, and appends nothing to it meanwhile.
func (p *Pipeline) WithJournal(ctx context.Context, use func(journal.Journal) error) error {
	return p.committer.log.lend(ctx, use)
}

// CheckpointProgress notes what share of the frozen table is in the buckets.
func (p *Pipeline) CheckpointProgress(share float64) {
	p.queue.mu.Lock()
	defer p.queue.mu.Unlock()
	t := &p.queue.room.throttle
	t.done = max(t.done, share)
}

// Stop refuses further writes, and ends the committer. What is queued awaits a last Sync.
func (p *Pipeline) Stop() {
	p.queue.close()
	p.committer.loop.Wait()
}

// Close closes the journal of a stopped pipeline. If idle, all of it has been checkpointed.
func (p *Pipeline) Close(idle bool) error { return p.committer.log.close(idle) }
