package write

import (
	"cmp"
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// Tables are the writes of the journal's live epochs. They are replaced, never changed.
type Tables struct {
	Active *pending.Table
	// Frozen is the epoch that is being checkpointed, or nil.
	Frozen     *pending.Table
	frozenNext shard.Label // the next record ID at its end
}

// Views returns the tables as they were at a sequence number, newest first.
func (t *Tables) Views(seq uint64) []pending.View {
	if t.Frozen == nil {
		return []pending.View{t.Active.View(seq)}
	}
	return []pending.View{t.Active.View(seq), t.Frozen.View(seq)}
}

// Size returns the memory that the tables take.
func (t *Tables) Size() int64 {
	if t.Frozen == nil {
		return t.Active.Size()
	}
	return t.Active.Size() + t.Frozen.Size()
}

// frozen returns the tables after the active one's epoch has ended, with next as the next record ID.
func (t *Tables) frozen(next shard.Label) *Tables {
	return &Tables{Active: pending.New(t.Active.View(pending.Latest).Seq), Frozen: t.Active, frozenNext: next}
}

// Replayed collects the frames of a journal as it is opened.
type Replayed struct {
	Tables
	manifest *manifest.Manifest
	next     shard.Label
}

// NewReplayed returns the state at the start of m's oldest live epoch.
func NewReplayed(m *manifest.Manifest) *Replayed {
	return &Replayed{Tables: Tables{Active: pending.New(0)}, manifest: m, next: m.Next}
}

// Frame takes the next frame of the journal.
func (r *Replayed) Frame(epoch uint64, payload []byte) error {
	if epoch > r.manifest.Epoch && r.Frozen == nil {
		r.Tables = *r.frozen(r.next)
	}
	ops, err := record.ParseOps(payload)
	r.Active.Publish(r.Active.Add(ops))
	if r.manifest.Shape.Records {
		for _, op := range ops {
			r.next = max(r.next, record.Label(op.Key)+1)
		}
	}
	return err
}

// crowded reports whether the active table should be checkpointed. That takes over half
// of the room, since a checkpoint of scattered keys costs about the same however many there are.
// But writers that checkpoints limit lose more by a pause between two.
func (p *Pipeline) crowded() bool {
	return !p.line.empty() || p.activeSize() > p.config.Room/8*5 || p.throttle.limiting && p.activeSize() > p.config.Room/4
}

// pressure reports whether a request for room still stands, and whether a
// checkpoint must go at full speed, whatever that does to latency.
func (p *Pipeline) pressure() (crowded, urgent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.crowded(), p.closed || !p.line.empty() || p.behind()
}

// freeze ends the journal's epoch, and sets its table aside. Writers wait for
// that moment, so that the table holds exactly what the epoch does.
func (p *Pipeline) freeze(ctx context.Context, evenEmpty bool) error {
	return p.freezeAnd(ctx, evenEmpty, func() {})
}

// freezeAnd is freeze that, if it succeeds, calls paused before the writers go on.
func (p *Pipeline) freezeAnd(ctx context.Context, evenEmpty bool, paused func()) error {
	if err := p.log.Lock(ctx); err != nil {
		return err
	}
	defer p.log.Unlock()
	if p.log.journal == nil {
		return backend.ErrClosed
	}
	p.mu.Lock()
	p.paused = newSignal()
	p.mu.Unlock()

	err := cmp.Or(p.flush(), p.log.sync())
	active := p.Tables().Active
	if err == nil && (evenEmpty || active.Size() > 0) {
		if err = p.log.journal.Rotate(context.WithoutCancel(ctx)); err == nil {
			p.tables.Store(p.Tables().frozen(p.Next()))
			if p.config.Tap != nil {
				p.config.Tap.Rotated()
			}
		}
	}
	if err == nil {
		paused()
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.used = 0
		p.transacted.Store(false)
		p.grantRoom()
	}
	p.paused.fire(nil)
	p.paused = nil
	return err
}

// dropFrozen frees the frozen table, which is in the buckets now.
func (p *Pipeline) dropFrozen(ctx context.Context) {
	size := p.Tables().Frozen.Size()
	p.tables.Store(&Tables{Active: p.Tables().Active})
	p.mu.Lock()
	p.throttle = p.throttle.after(size, p.activeSize(), p.config.Room)
	p.grantRoom()
	p.mu.Unlock()

	// A trim that is skipped or fails only leaves rows for the next.
	if p.log.Lock(ctx) == nil {
		defer p.log.Unlock()
		if p.log.journal != nil {
			_ = p.log.journal.Trim(context.WithoutCancel(ctx))
		}
	}
}

// checkpointEnded passes a checkpoint's failure on to the writers that wait for it.
func (p *Pipeline) checkpointEnded(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.backlogged = err != nil; err != nil {
		p.throttle = throttle{}
		p.failLine(err)
	}
}
