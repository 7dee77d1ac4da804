package bucket

import (
	"bytes"
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
)

// An Audit counts a bucket's records a piece at a time, while commits go on
// between the pieces. A commit to a key that the audit has passed adjusts its
// count. So it needs no snapshot, and once Done it must equal the bucket's tally.
type Audit struct {
	Tally record.Tally
	Done  bool

	bucket *Bucket
	rest   backend.Range
}

// Audit starts an audit, which must be closed.
func (b *Bucket) Audit() *Audit {
	a := &Audit{bucket: b}
	b.audits[a] = true
	return a
}

// Close ends the audit.
func (a *Audit) Close() { delete(a.bucket.audits, a) }

func (b *Bucket) notify(changes []Change) {
	for a := range b.audits {
		for _, c := range changes {
			if a.Done || bytes.Compare(c.Key, a.rest.Start) < 0 {
				a.Tally = a.Tally.Plus(c.Delta)
			}
		}
	}
}

// Advance counts and visits about budget bytes of records.
func (a *Audit) Advance(ctx context.Context, budget int, visit func(key, value []byte, intact bool)) error {
	if err := a.bucket.Refresh(ctx); err != nil {
		return err
	}
	done := true
	err := a.bucket.Scan(ctx, a.rest, func(key, value []byte) bool {
		intact := record.Intact(key, value)
		a.Tally = a.Tally.Plus(record.TallyOf(key, value))
		visit(key, value, intact)
		// A damaged key may be out of order, so it is no place to go on from.
		if budget -= len(key) + len(value); budget <= 0 && intact {
			a.rest, done = a.rest.After(key), false
		}
		return done
	})
	a.Done = done && err == nil
	return err
}

// Count returns the tally of what the bucket holds.
func (b *Bucket) Count(ctx context.Context) (record.Tally, error) {
	a := b.Audit()
	defer a.Close()
	for !a.Done {
		if err := a.Advance(ctx, 4<<20, func(_, _ []byte, _ bool) {}); err != nil {
			return record.Tally{}, err
		}
	}
	return a.Tally, nil
}

// SetTally overwrites the tally.
func (b *Bucket) SetTally(ctx context.Context, generation uint64, t record.Tally) error {
	return b.Commit(ctx, generation, nil, func(m *Meta, _ []Change) { m.Tally = t })
}
