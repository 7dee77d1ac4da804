package write

import (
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

// ForgetGaps must follow when records come into the buckets in another way than through the journal.
func (t *Tables) ForgetGaps() {
	t.Active.ForgetGaps()
	if t.Frozen != nil {
		t.Frozen.ForgetGaps()
	}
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
