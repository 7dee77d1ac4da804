package headroom

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
)

const (
	// maxCredit is how many bytes are admitted between two looks at the disks.
	maxCredit = 4 << 20
	// maxQueued is how many admitted bytes may not have reached a pending table yet.
	maxQueued = 256 << 20
	// reclaimAfter is how many bytes of puts can leave an engine with room to give back.
	reclaimAfter = 1 << 20
	// The writes that await a checkpoint get this part of the spare room. It is less than
	// would fit, because the journal's files keep the size that they have had.
	windowPart = 8
)

// A Store is what a guard needs from its store.
type Store interface {
	// Contents is under the rules of [Join].
	Contents() Contents
	// CatchUp puts every write so far in the buckets.
	CatchUp(ctx context.Context, hurry bool) error
	// Reclaim has the engines give back the room that they can.
	Reclaim(ctx context.Context)
}

// A Guard admits the writes of one store, before they are queued. As a disk fills, it lets fewer
// writes gather before it asks for a checkpoint. At the floor it refuses the writes that add
// data, and lets deletes through. Room that deletes free counts again, whether the engine
// gives it back to the disk or keeps it inside its file. It is safe for concurrent use.
type Guard struct {
	store  Store
	tenant *Tenant
	// The bytes that may be admitted without a look: of any writes, and then of deletes.
	credit, deleteCredit atomic.Int64

	deleted atomic.Bool // since the engines last gave room back

	lock         ctxmutex.Mutex // held for a look, and guards the rest
	granted      int64          // bytes since the last checkpoint that the guard asked for
	sinceReclaim int64          // and since the engines last gave room back
}

// NewGuard returns the guard of a store's disks. The store is a tenant until the guard is closed.
func NewGuard(store Store) *Guard {
	return &Guard{store: store, tenant: Join(store.Contents), lock: ctxmutex.New(), sinceReclaim: reclaimAfter}
}

// Close ends the store's tenancy.
func (g *Guard) Close() { g.tenant.Leave() }

// Admit returns once there is room for a write of size bytes, which may take a checkpoint, or else
// an error that wraps [backend.ErrNoSpace]. A write that adds nothing is never refused. Routes
// returns a test of whether the write can add to the bucket with a serial number.
func (g *Guard) Admit(ctx context.Context, size int64, adds bool, routes func() func(serial int) bool) error {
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
	backlog := max(g.store.Contents().Backlog, min(g.granted, maxQueued))
	if window := g.tenant.tight(ctx, backlog+size).window() - backlog; window >= size {
		g.grant(&g.credit, size, window)
		return nil
	}

	behind := g.catchUp(ctx)
	if err := ctx.Err(); err != nil {
		return err
	}
	g.granted, backlog = 0, g.store.Contents().Backlog
	volumes := g.tenant.tight(ctx, backlog+size)
	if !adds {
		g.grant(&g.deleteCredit, size, volumes.deleteWindow())
		return nil
	}
	routed := routes()
	if volumes.check(backlog+size, routed) != nil && g.reclaim(ctx) {
		volumes = g.tenant.tight(ctx, backlog+size)
	}
	if volumes.recall(backlog+size, routed) {
		volumes = g.tenant.tight(ctx, backlog+size)
	}
	if err := volumes.check(backlog+size, routed); err != nil {
		return errors.Join(err, behind)
	}
	g.grant(&g.credit, size, volumes.window()-backlog)
	return nil
}

// catchUp runs a checkpoint, and finds it room if it has too little.
func (g *Guard) catchUp(ctx context.Context) error {
	err := g.store.CatchUp(ctx, true)
	if errors.Is(err, backend.ErrNoSpace) && g.reclaim(ctx) { // a compaction may have held the room
		err = g.store.CatchUp(ctx, true)
	}
	if !errors.Is(err, backend.ErrNoSpace) {
		return err
	}
	// Even deletes wait behind it, so any loan on a disk that is below its floor must go.
	recalled := false
	for _, v := range g.tenant.tight(ctx, 0) {
		if _, lent := v.ledger.totals(); v.spare() < 0 && v.ledger.recall(lent) {
			recalled = true
		}
	}
	if recalled {
		return g.store.CatchUp(ctx, true)
	}
	return err
}

// DropBallast frees what moves have set aside on the store's disks that are below their floor, and
// reports whether there was any. It is for a checkpoint that has run out of room: deletes and
// aborts, which that room is kept for, both wait behind it. It takes none of the store's locks.
func (g *Guard) DropBallast(ctx context.Context) (dropped bool) {
	for _, v := range g.tenant.tight(ctx, 0) {
		if v.spare() < 0 && v.ledger.recallPainless() {
			dropped = true
		}
	}
	return dropped
}

func (g *Guard) spend(size int64, adds bool) bool {
	return draw(&g.credit, size) || !adds && draw(&g.deleteCredit, size)
}

func draw(credit *atomic.Int64, size int64) bool {
	return credit.Load() >= size && credit.Add(-size) >= 0
}

// grant admits a write, and leaves the rest of a window as credit.
func (g *Guard) grant(credit *atomic.Int64, size, window int64) {
	rest := min(max(window-size, 0), maxCredit)
	credit.Store(rest)
	g.granted, g.sinceReclaim = g.granted+size+rest, g.sinceReclaim+size+rest
}

// reclaim has the engines give back what they can, and reports false if it is too soon after the last time.
func (g *Guard) reclaim(ctx context.Context) bool {
	if !g.deleted.Swap(false) && g.sinceReclaim < reclaimAfter {
		return false
	}
	g.store.Reclaim(ctx)
	if g.sinceReclaim = 0; ctx.Err() != nil {
		g.sinceReclaim = reclaimAfter
	}
	return true
}

func anyBucket(int) bool { return true }

func (v *volume) spare() int64 { return v.free - v.kept(Data) }

// takes returns the most bytes that can be written to the buckets that routed names, and checkpointed.
func (v *volume) takes(routed func(serial int) bool) int64 {
	inside := int64(math.MaxInt64)
	for serial, reusable := range v.reusable {
		if routed(serial) { // a bucket keeps a share of the floor, for the pages that its commits copy
			inside = min(inside, (reusable-v.floor/int64(2*len(v.reusable)))/bucketCost)
		}
	}
	// Room inside the files costs the disk nothing, but the journal may have to grow.
	switch {
	case len(v.reusable) == 0:
		inside = v.written / 2
	case v.journal:
		inside = min(inside, max(v.written/2, (v.free-v.floor/4)/cost))
	}
	return max(v.spare()/cost, inside, 0)
}

// volumes are the tight disks of one store.
type volumes []*volume

// window returns how many bytes of any writes may await a checkpoint.
func (vs volumes) window() int64 {
	window := int64(math.MaxInt64)
	for _, v := range vs {
		window = min(window, v.takes(anyBucket), max(v.spare()/windowPart, v.floor/32, v.written/2))
	}
	return window
}

// deleteWindow is the same for deletes, which may use the floor.
func (vs volumes) deleteWindow() int64 {
	window := int64(math.MaxInt64)
	for _, v := range vs {
		window = min(window, max(v.free/32, v.written/2))
	}
	return window
}

// recall recalls the loans that keep a write out, and reports whether there were any.
func (vs volumes) recall(size int64, routed func(serial int) bool) (recalled bool) {
	for _, v := range vs {
		if v.takes(routed) < size && v.ledger.recall(cost*size-v.spare()) {
			recalled = true
		}
	}
	return recalled
}

// check returns an error unless every volume takes size bytes for the buckets that routed names.
func (vs volumes) check(size int64, routed func(serial int) bool) error {
	for _, v := range vs {
		if v.takes(routed) >= size {
			continue
		}
		holds, way := "buckets", "relocate buckets"
		if len(v.reusable) == 0 {
			holds, way = "the journal", "move the store"
		} else if v.journal {
			holds = "the journal and buckets"
		}
		return fmt.Errorf("%w: the disk of %s, which holds %s, has %d KiB free; this write needs %d KiB, "+
			"and %d KiB are kept for deletes and moves; free some, delete keys, or %s",
			backend.ErrNoSpace, filepath.Dir(v.path), holds, max(v.free, 0)>>10, cost*size>>10+1, v.kept(Data)>>10, way)
	}
	return nil
}
