// Package headroom keeps a store from filling its own disks so far that it cannot get out.
//
// Both ways out need room. A delete passes through the journal, and waits behind every
// write that is not yet in the buckets. A move saves the manifest, and commits to its
// sources. So two things must hold when a disk is as full as the store will make it:
// every acknowledged write still fits in the buckets, and a floor of free room is left.
//
// A [Guard] sees to both before a write is queued. As a disk fills, it lets fewer writes
// gather before it asks for a checkpoint. At the floor it refuses the writes that add
// data, and lets deletes through. Room that deletes free counts again, whether the engine
// gives it back to the disk or keeps it inside its file.
//
// All of that follows from what the disks say now, so a restart changes nothing. The floor
// is no file, and another program can take it.
package headroom

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/write"
)

const (
	// maxCredit is how many bytes are admitted between two looks at the disks.
	maxCredit = 4 << 20
	// maxQueued is how many admitted bytes may not have reached a pending table yet.
	maxQueued = 256 << 20
	// reclaimAfter is how many bytes of puts can leave an engine with room to give back.
	reclaimAfter = 1 << 20
)

// Writes is the write path as a guard sees it.
type Writes interface {
	// CatchUp puts every write so far in the buckets.
	CatchUp(ctx context.Context, hurry bool) error
	// Backlog returns the size of the writes that are not in the buckets yet.
	Backlog() int64
}

// A Guard admits the writes of one store. It is safe for concurrent use.
type Guard struct {
	set    *buckets.Set
	writes Writes
	// The bytes that may be admitted without a look: of any writes, and then of deletes.
	credit, deleteCredit atomic.Int64

	deleted atomic.Bool // since the engines last gave room back

	lock         ctxmutex.Mutex // held for a look, and guards the rest
	granted      int64          // bytes since the last checkpoint that the guard asked for
	sinceReclaim int64          // and since the engines last gave room back
}

// New returns the guard of a store's disks.
func New(set *buckets.Set, writes Writes) *Guard {
	return &Guard{set: set, writes: writes, lock: ctxmutex.New(), sinceReclaim: reclaimAfter}
}

// Admit returns once there is room for a write of size bytes, which may take a
// checkpoint, or else an error that wraps [backend.ErrNoSpace]. A write that only
// deletes is never refused.
func (g *Guard) Admit(ctx context.Context, w *write.Write, size int64) error {
	adds := len(w.Appends) > 0 || slices.ContainsFunc(w.Ops, isPut)
	if !adds {
		g.deleted.Store(true)
	}
	if g.spend(size, adds) {
		return nil
	}
	if err := g.lock.Lock(ctx); err != nil {
		return err
	}
	defer g.lock.Unlock()
	if g.spend(size, adds) { // the writer before has looked
		return nil
	}
	backlog := max(g.writes.Backlog(), min(g.granted, maxQueued))
	if window := measure(ctx, g.set, backlog+size).window() - backlog; window >= size {
		g.grant(&g.credit, size, window)
		return nil
	}

	behind := g.writes.CatchUp(ctx, true)
	if errors.Is(behind, backend.ErrNoSpace) && g.reclaim(ctx) { // a compaction may have held the room
		behind = g.writes.CatchUp(ctx, true)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	g.granted, backlog = 0, g.writes.Backlog()
	volumes := measure(ctx, g.set, backlog+size)
	if !adds {
		g.grant(&g.deleteCredit, size, volumes.deleteWindow())
		return nil
	}
	routed := routes(g.set.View(), w)
	if volumes.check(backlog+size, routed) != nil && g.reclaim(ctx) {
		volumes = measure(ctx, g.set, backlog+size)
	}
	if err := volumes.check(backlog+size, routed); err != nil {
		return errors.Join(err, behind)
	}
	g.grant(&g.credit, size, volumes.window()-backlog)
	return nil
}

func isPut(op backend.Op) bool { return op.Value != nil && !record.IsRangeDelete(op) }

func (g *Guard) spend(size int64, adds bool) bool {
	return take(&g.credit, size) || !adds && take(&g.deleteCredit, size)
}

func take(credit *atomic.Int64, size int64) bool {
	return credit.Load() >= size && credit.Add(-size) >= 0
}

// grant admits a write, and leaves the rest of a window as credit.
func (g *Guard) grant(credit *atomic.Int64, size, window int64) {
	rest := min(max(window-size, 0), maxCredit)
	credit.Store(rest)
	g.granted, g.sinceReclaim = g.granted+size+rest, g.sinceReclaim+size+rest
}

// reclaim has the engines give back what they can, and reports false if it is too soon
// after the last time. An engine that fails only leaves less room.
func (g *Guard) reclaim(ctx context.Context) bool {
	if !g.deleted.Swap(false) && g.sinceReclaim < reclaimAfter {
		return false
	}
	for serial := range g.set.View().Buckets {
		_ = g.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
			if b := w.Bucket(serial); b != nil {
				return b.Reclaim(ctx)
			}
			return nil
		})
	}
	if g.sinceReclaim = 0; ctx.Err() != nil {
		g.sinceReclaim = reclaimAfter
	}
	return true
}

// routes returns a test of whether a write can go to the bucket with a serial number.
func routes(view *buckets.View, w *write.Write) func(serial int) bool {
	routed := map[int]bool{}
	for _, op := range w.Ops {
		if isPut(op) {
			routed[view.Routing.Bucket(op.Key)] = true
		}
	}
	return func(serial int) bool { return len(w.Appends) > 0 || routed[serial] }
}
