package rebuild

import (
	"context"
	"errors"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/staging"
)

// errDiverged means that the archive no longer begins with what an earlier try took in, as after a new base.
var errDiverged = errors.New("the archive has changed since the rebuild began: run it again")

// maxBatch is the most bytes that a batch gathers, however much memory there is.
const maxBatch = 16 << 20

// A batch gathers the ops of a replay for some successors, within a share of the memory budget.
type batch struct {
	group  []*staging.Successor
	tables []*pending.Table
	arena  record.Arena // so that the batch does not pin the other buckets' ops
	size   int64
	most   int64 // that the memory allows
	limit  int64 // that the disks allow too
}

func (j *job) newBatch(ctx context.Context, group ...*staging.Successor) *batch {
	b := &batch{group: group, tables: make([]*pending.Table, len(group)), most: min(j.Set.Config().Memory/16, maxBatch)}
	b.reset(ctx)
	return b
}

func (b *batch) reset(ctx context.Context) {
	for i := range b.tables {
		b.tables[i] = pending.New(0)
	}
	b.arena, b.size = record.Arena{}, 0
	b.limit = headroom.Batch(ctx, headroom.Data, b.most, occupants(b.group)...)
}

// add takes an op, and reports whether the batch is full.
func (b *batch) add(op backend.Op) (full bool) {
	for i, next := range b.group {
		if record.IsRangeDelete(op) || next.Wants(op.Key) {
			kept := backend.Op{Key: b.arena.Copy(op.Key)}
			if op.Value != nil {
				kept.Value = b.arena.Copy(op.Value)
			}
			b.tables[i].Add([]backend.Op{kept})
			b.size += pending.Size(kept)
		}
	}
	return b.size >= b.limit
}

// commit writes the batch out, and returns about how many bytes it had.
func (b *batch) commit(ctx context.Context) (size int64, err error) {
	defer b.reset(ctx)
	commits := make([]headroom.Commit, len(b.group))
	for i, next := range b.group {
		commits[i].Bucket = next.Occupant
		b.tables[i].View(pending.Latest).Walk(backend.Range{}, func(key, value []byte, _ uint64) bool {
			size += record.TallyOf(key, value).Bytes
			commits[i].Bytes += int64(len(key) + len(value))
			return true
		})
	}
	release, err := headroom.TakeFor(ctx, headroom.Data, commits...)
	if err != nil {
		return 0, err
	}
	defer release()
	return size, inLanes(b.group, func(i int) error { return b.group[i].Apply(ctx, b.tables[i].View(pending.Latest)) })
}

// chain returns the digest of some ops and one more. A value ends in its checksum.
func chain(digest uint64, op backend.Op) uint64 {
	return (digest^xxhash.Sum64(op.Key))*0x9e3779b97f4a7c15 + xxhash.Sum64(op.Value[max(len(op.Value)-record.SumSize, 0):])
}

// fill takes some successors, which have got equally far, to the epoch of their mirror.
//
// A crash can leave a batch that the manifest has not heard of. The same replay repeats it,
// and after any other the proof would fail. So a successor that was filled in several tries
// and fails its proof is started anew.
func (j *job) fill(ctx context.Context, group []*staging.Successor) error {
	earlier, b := group[0].Progress, j.newBatch(ctx, group...)
	var ops int64
	var digest uint64
	flush := func() error {
		size, err := b.commit(ctx)
		if err != nil {
			return err
		}
		for _, next := range group {
			next.Progress.Ops, next.Progress.Digest = ops, digest
		}
		if err := j.noteProgress(ctx, group...); err != nil {
			return err
		}
		return j.meter.advance(ctx, size)
	}
	err := j.Archive.Replay(ctx, group[0].MirroredAt, func(op backend.Op) error {
		ops, digest = ops+1, chain(digest, op)
		switch {
		case ops == earlier.Ops && digest != earlier.Digest:
			return errDiverged
		case ops > earlier.Ops && b.add(op):
			return flush()
		}
		return nil
	})
	switch {
	case errors.Is(err, errDiverged), err == nil && ops < earlier.Ops:
		return errors.Join(errDiverged, j.abandon(ctx, group...))
	case err != nil:
		return err
	}
	return flush()
}

// catchUp gives a successor the epochs that it lacks, and tells advance of each batch.
func (j *job) catchUp(ctx context.Context, next *staging.Successor, advance func(context.Context, int64) error) error {
	var wanted uint64
	if err := j.Set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		wanted = next.Wanted(w)
		return nil
	}); err != nil || wanted <= next.Progress.Epoch {
		return err
	}
	b := j.newBatch(ctx, next)
	flush := func() error {
		size, err := b.commit(ctx)
		if err != nil {
			return err
		}
		return advance(ctx, size)
	}
	err := j.Archive.ReplayLog(ctx, next.Progress.Epoch, wanted, func(op backend.Op) error {
		if b.add(op) {
			return flush()
		}
		return nil
	})
	if err == nil {
		err = flush()
	}
	if err != nil {
		return err
	}
	next.Progress.Epoch = wanted
	return j.noteProgress(ctx, next)
}
