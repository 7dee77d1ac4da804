package store

import (
	"context"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/rebalance"
)

// Stats describes a store. It counts every acknowledged write, and a key that has
// expired until it is deleted.
type Stats struct {
	Location string `json:"location"`
	Records  bool   `json:"records"`
	// Tokens is the number of labels: for records, the IDs given out so far.
	Tokens    int64  `json:"tokens"`
	Separator string `json:"separator,omitempty"`
	Ordered   bool   `json:"ordered,omitempty"`
	// Spread is false while only the window's buckets are in use.
	Spread bool  `json:"spread"`
	Keys   int64 `json:"keys"`
	// Bytes counts keys and values, not the engines' overhead.
	Bytes int64 `json:"bytes"`
	// Digest is a sum of all checksums, in hex. No move changes it.
	Digest string `json:"digest"`
	// Buckets lists those of the layout, empty ones too. During a move that is
	// the layout it leads to, followed by the buckets that are leaving.
	Buckets []rebalance.Bucket `json:"buckets"`
	// Move is the unfinished move, or nil.
	Move *rebalance.Progress `json:"move,omitempty"`
	// LastAborted is the Number of the last move that was aborted, or 0. So a move that
	// is no longer there has finished if its Number is higher.
	LastAborted uint64 `json:"last_aborted,omitempty"`
	// Policy is what Options.Policy is doing, or nil if the store runs none.
	Policy *rebalance.PolicyStatus `json:"policy,omitempty"`
	// Backlog is the size in bytes of the writes that await a checkpoint, and
	// CheckpointError why the last one failed, if it did.
	Backlog         int64  `json:"backlog"`
	CheckpointError string `json:"checkpoint_error,omitempty"`
	// Archive is nil if the store has none.
	Archive *ArchiveStats `json:"archive,omitempty"`
	// Snapshots counts the open ones, those of View and Backup too, and
	// OldestSnapshot is the age of the oldest.
	Snapshots      int           `json:"snapshots"`
	OldestSnapshot time.Duration `json:"oldest_snapshot_ns"`
	// Conflicts counts, since Open, the runs of Update that were repeated, and the
	// transactions of Begin that met [ErrConflict].
	Conflicts int64 `json:"conflicts,omitempty"`
	// Damage counts the times that damage has been met since Open.
	Damage       int64 `json:"damage"`
	MaxKeySize   int   `json:"max_key_size"`
	MaxValueSize int   `json:"max_value_size"`
}

// Stats returns the store's state. It waits for a running checkpoint or step of a
// move, and looks up the keys that have been written or deleted since its last call, so it
// is not for hot paths.
func (c *shared) Stats(ctx context.Context) (Stats, error) {
	s := Stats{Location: c.core.Opener.Places.Home(), Records: c.core.Shape.Records, Separator: string(c.core.Shape.Separator)}
	total, _, err := c.core.Count(ctx, func(w *buckets.Writer, tallies map[int]record.Tally, failures map[int]error) {
		m := w.Manifest()
		s.Spread, s.Buckets = m.Layout.Rule != layout.Window, w.Describe(m, c.core.Pipeline.Next(), tallies, failures)
		s.Archive, s.LastAborted = c.archiveStats(ctx, m), m.LastAborted
		if m.Move != nil {
			s.Move = new(c.core.Mover.Progress(m.Move))
		}
	})
	if err != nil {
		return Stats{}, err
	}
	s.Keys, s.Bytes, s.Digest, s.Damage = total.Keys, total.Bytes, digestOf(total), c.core.Damage.Load()
	for _, b := range s.Buckets {
		s.Tokens += b.Labels
	}
	s.Backlog, s.Ordered = c.core.Pipeline.Tables().Size(), c.core.Shape.Ordered
	s.Conflicts = c.conflicts.Load()
	s.Snapshots, s.OldestSnapshot = c.core.Snapshots.Open()
	placement.MeasureDisks(s.Buckets)
	if c.core.Policy != nil {
		s.Policy = new(c.core.Policy.Status())
	}
	s.MaxKeySize, s.MaxValueSize = write.UserLimits(c.core.Encoder.Limits())
	if err := c.core.Checkpointer.Err(); err != nil {
		s.CheckpointError = err.Error()
	}
	return s, nil
}

func digestOf(total record.Tally) string { return fmt.Sprintf("%016x", total.Sum) }
