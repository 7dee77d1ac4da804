package bucket

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A Change is an op and what it does to the tally.
type Change struct {
	backend.Op
	Delta record.Tally
	// Joined marks a delete whose key directly follows, in the backend, that of
	// the delete before it. Such a run can go as one range.
	Joined bool
}

// Commit applies changes, which ascend, in as few commits as the backend allows.
// Each commit carries the tally of just what it leaves, and whatever edit does to
// the meta record given the changes that are still to come.
func (b *Bucket) Commit(ctx context.Context, generation uint64, changes []Change, edit func(m *Meta, rest []Change)) error {
	if err := b.Refresh(ctx); err != nil {
		return err
	}
	for {
		ranges, ops, n := b.fill(changes)
		meta := b.meta
		meta.Commit++
		meta.Generation = generation
		for _, c := range changes[:n] {
			meta.Tally = meta.Tally.Plus(c.Delta)
		}
		if edit != nil {
			edit(&meta, changes[n:])
		}
		op, err := meta.op()
		if err != nil {
			return err
		}
		if ops = append(ops, op); len(ranges) > 0 {
			err = b.can.RangeDeleter.ApplyRanges(ctx, ranges, ops)
		} else {
			err = b.backend.Apply(ctx, ops)
		}
		if err != nil {
			b.unconfirmedChanges, b.metaUnknown, b.lastCommitFailed = changes[:n], true, true
			return b.Wrap(err)
		}
		b.meta, b.durable, b.lastCommitFailed = meta, meta.Commit, false
		b.notify(changes[:n])
		if changes = changes[n:]; len(changes) == 0 {
			return nil
		}
	}
}

// fill takes the first n changes: as many as fit one commit beside the meta record.
func (b *Bucket) fill(changes []Change) (ranges []backend.Range, ops []backend.Op, n int) {
	limits := b.Limits()
	shortestRange := min(8, limits.Ops/2+1)
	deletesRanges := b.can.RangeDeleter != nil
	room := limits.Bytes - limits.Key - 1024
	ops = make([]backend.Op, 0, min(len(changes)+1, limits.Ops))
	for n < len(changes) && len(ranges)+len(ops) < limits.Ops-1 {
		first, run := changes[n], 1
		for deletesRanges && n+run < len(changes) && changes[n+run].Joined {
			run++
		}
		if run < shortestRange {
			if room -= len(first.Key) + len(first.Value); room < 0 && n > 0 {
				break
			}
			ops, n = append(ops, first.Op), n+1
			continue
		}
		end := backend.Range{}.After(changes[n+run-1].Key).Start
		if room -= len(first.Key) + len(end); room < 0 && n > 0 {
			break
		}
		ranges, n = append(ranges, backend.Range{Start: first.Key, End: end}), n+run
	}
	return ranges, ops, n
}

// Changes looks up what ops would replace. It leaves out deletes of absent keys,
// and reports whether any replaced record is damaged. If replaced is set, it gets each key
// and its present stored value, or nil, which are valid only during the call.
func (b *Bucket) Changes(ctx context.Context, ops []backend.Op, replaced func(key, old []byte)) (changes []Change, damaged bool, err error) {
	keys, present, all := make([][]byte, len(ops)), make([]bool, len(ops)), make([]Change, len(ops))
	for i, op := range ops {
		keys[i], all[i] = op.Key, Change{Op: op, Delta: record.TallyOf(op.Key, op.Value)}
	}
	err = b.GetMany(ctx, keys, func(i int, old []byte) {
		all[i].Delta = all[i].Delta.Minus(record.TallyOf(keys[i], old))
		damaged, present[i] = damaged || !record.Intact(keys[i], old), true
		if replaced != nil {
			replaced(keys[i], old)
		}
	})
	changes = all[:0]
	for i, c := range all {
		if replaced != nil && err == nil && !present[i] {
			replaced(c.Key, nil)
		}
		if c.Value != nil || c.Delta.Keys != 0 {
			changes = append(changes, c)
		}
	}
	return changes, damaged, err
}
