// Package backup copies a serving store to a stream, and fills a new store from one.
//
// A backup is a scan of a snapshot. The buckets' tallies say what that must come to, and the
// stream gets its end frame only if it does. A backup only reads the store, and a stream
// without its end frame restores to nothing, so a crash harms nothing.
//
// A store that is being filled says so in its manifest, and no Open accepts it until all
// of it is in the buckets. The next restore replaces what a crash has left.
package backup

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// An Instant is a snapshot, and what it has to hold.
type Instant struct {
	*read.Snapshot
	Manifest *manifest.Manifest
	Next     shard.Label // the next record ID
	total    record.Tally
	exact    bool // else only the count of keys is known
}

// Take returns the store as it is now. The caller closes it.
func Take(ctx context.Context, set *buckets.Set, pipeline *write.Pipeline, snapshots *read.Snapshots) (*Instant, error) {
	at := &Instant{}
	// Under the write lock no checkpoint can change a tally, or pass the snapshot.
	err := set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		pipeline.AtRest(func(next shard.Label) {
			at.Manifest, at.Next = w.Manifest(), next
			at.Snapshot, err = snapshots.Take()
		})
		if err != nil {
			return err
		}
		if at.total, at.exact, err = w.Total(ctx, pipeline.Tables().Views(at.Seq)); err != nil {
			at.Close()
		}
		return err
	})
	return at, err
}

// Each visits every stored record once, expired ones too. Those of one label come in the order of
// their keys, and on one disk all do. It fails at the end unless they are all that the tallies count.
func (at *Instant) Each(ctx context.Context, visit func(op backend.Op, expires int64) error) (err error) {
	at.Buckets.Warm(ctx, nil)
	var found record.Tally
	failed := at.scan(ctx, func(it read.Item) bool {
		found, err = found.Plus(record.TallyOf(it.Key, it.Value)), visit(backend.Op{Key: it.Key, Value: it.Value}, it.Expires)
		return err == nil
	})
	if err = cmp.Or(err, failed); err == nil && (found.Keys != at.total.Keys || (at.exact && found != at.total)) {
		return fmt.Errorf("%w: the buckets hold %d keys with sum %016x, but their tallies say %d keys with sum %016x; run verify, and then restore a backup, or accept the loss with repair",
			backend.ErrCorrupt, found.Keys, found.Sum, at.total.Keys, at.total.Sum)
	}
	return err
}

// Write writes an instant to w, without the records that had expired by then.
func (at *Instant) Write(ctx context.Context, w io.Writer) error {
	out, err := backupfile.NewWriter(w, Header(at.Manifest))
	if err != nil {
		return err
	}
	err = at.Each(ctx, func(op backend.Op, expires int64) error {
		if expires != 0 && expires <= at.Time {
			return nil
		}
		return out.Add(op)
	})
	if err != nil {
		return err
	}
	return out.End(at.Next)
}
