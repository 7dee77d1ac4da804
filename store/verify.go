package store

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/integrity"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// maxProblems bounds a report's memory.
const maxProblems = 10_000

var errRepaired = fmt.Errorf("%w: the snapshot has ended, since the store was repaired under it; take a new one", ErrClosed)

// A Problem is one piece of damage.
type Problem struct {
	// Kind is "checksum", "misplaced", "duplicate", "tally", "balance" or "unreadable".
	Kind string `json:"kind"`
	// Bucket is an ID, or -1 for the manifest and the journal.
	Bucket   int    `json:"bucket"`
	Location string `json:"location"`
	// Label and Key name the record, as it is stored now. Key is nil if the
	// problem is the whole bucket's, and empty in a store of records.
	Label  shard.Label `json:"label"`
	Key    []byte      `json:"key"`
	Detail string      `json:"detail"`
}

// String describes the problem in one line, with the key quoted.
func (p Problem) String() string {
	switch {
	case p.Bucket < 0:
		return fmt.Sprintf("%s: %s", p.Location, p.Detail)
	case p.Key == nil:
		return fmt.Sprintf("bucket %d (%s): %s", p.Bucket, p.Location, p.Detail)
	}
	return fmt.Sprintf("bucket %d (%s): %s %s", p.Bucket, p.Location, record.Describe(record.Key(p.Label, p.Key)), p.Detail)
}

// A VerifyReport says what a store holds and what is wrong with it.
type VerifyReport struct {
	// Keys, Bytes and Digest are as in [Stats].
	Keys   int64  `json:"keys"`
	Bytes  int64  `json:"bytes"`
	Digest string `json:"digest"`
	// Problems lists the first 10,000, and Omitted counts the rest.
	Problems []Problem `json:"problems"`
	Omitted  int64     `json:"omitted,omitempty"`
}

func (r *VerifyReport) add(f integrity.Finding) {
	if len(r.Problems) == maxProblems {
		r.Omitted++
		return
	}
	r.Problems = append(r.Problems, Problem{f.Kind, f.Bucket, f.Location, record.Label(f.Key), record.UserKey(f.Key), strings.ReplaceAll(f.Detail, "\n", "; ")})
}

// finish fills in what the store holds.
func (r *VerifyReport) finish(ctx context.Context, c *core.Core) error {
	total, unread, err := c.Count(ctx, nil)
	if err == nil {
		r.Keys, r.Bytes, r.Digest = total.Keys, total.Bytes, digestOf(total)
	}
	if len(r.Problems) == 0 && err == nil {
		err = unread // that bucket's keys are not in the count
	}
	if r.Problems == nil {
		r.Problems = []Problem{}
	}
	return err
}

// Verify reads the whole store while it serves. It checks that the manifest, the
// journal and the buckets' files are as the next Open needs them, every checksum, that
// each record is in the bucket that its label names and in no other, that each
// bucket holds what its tally says, and that the labels are balanced. If anything
// is wrong, the error wraps [ErrCorrupt] and the report lists it.
func (c *shared) Verify(ctx context.Context) (report VerifyReport, err error) {
	if err = c.core.CatchUpIfAble(ctx); err == nil {
		err = c.core.Verifier.Verify(ctx, report.add)
	}
	if err == nil {
		err = report.finish(ctx, c.core)
	}
	if lost := c.core.Opener.Home.Owned(); lost != nil { // what was found may be a successor's writes
		report, err = VerifyReport{}, lost
	}
	if n := int64(len(report.Problems)) + report.Omitted; err == nil && n > 0 {
		c.core.Damage.Add(n)
		err = fmt.Errorf("%w: %s (problem 1 of %d); restore a backup, or run repair or salvage", ErrCorrupt, report.Problems[0], n)
	}
	if err != nil {
		return report, fmt.Errorf("verify: %w", err)
	}
	return report, nil
}

// Repair accepts the damage that Verify finds, so that the store is sound again
// and a stopped move can go on. It writes a damaged manifest or journal anew, which
// loses nothing while the store is open. It deletes damaged records and duplicates for good,
// puts misplaced records where they belong, and sets each tally to what its bucket
// holds. The report lists what it did that to. If it cannot mend a bucket, the
// error wraps [ErrCorrupt]; [Salvage] is then the way forward.
func (c *shared) Repair(ctx context.Context) (report VerifyReport, err error) {
	if err = c.core.Writable(ctx); err == nil {
		err = cmp.Or(c.core.CatchUpIfAble(ctx), c.core.Buckets.View().Whole())
	}
	if err == nil {
		// It changes buckets without the journal, so no before-image is kept.
		err = c.core.BypassJournal(ctx, func() error {
			defer c.core.Reader.ForgetGaps()
			return c.core.Verifier.Repair(ctx, func(f integrity.Finding) {
				if f.Bucket >= 0 {
					c.core.Snapshots.End(pending.Latest, errRepaired)
				}
				report.add(f)
			})
		})
	}
	if err == nil {
		err = report.finish(ctx, c.core)
	}
	if err != nil {
		return report, fmt.Errorf("repair: %w", c.core.CountDamage(err))
	}
	return report, nil
}
