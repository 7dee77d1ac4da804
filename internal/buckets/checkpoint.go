package buckets

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/parallel"
	"github.com/ringshard/ringshard/shard"
)

const (
	// checkpointBatch bounds a commit of scattered keys, each of which can make an
	// engine hold a page in memory.
	checkpointBatch = 4096
	// fewPages bounds what a sync of the journal can have to wait behind on the same disk,
	// on a system that writes all of a commit's pages at once.
	fewPages = 1024
)

// An Epoch is the journal's oldest epoch, on its way to the buckets.
type Epoch struct {
	Writes pending.View
	Next   shard.Label // the next record ID at its end
	Expiry int64       // what the manifest's becomes
	// Urgent reports whether the checkpoint must go at full speed. Several goroutines call it.
	Urgent func() bool
	// Progress, if set, gets the share of the writes that is done, from several goroutines.
	Progress func(share float64)
	// Replaced, if set, gets each key that the epoch writes and its stored value, or nil,
	// before the commit that replaces it. Several goroutines call it, and a key can come
	// again, with a later value. The bytes are valid only during the call.
	Replaced func(key, old []byte)
	// Ending, if set, may amend the manifest that is about to declare the epoch dead.
	Ending func(*manifest.Manifest)
}

// Checkpoint writes an epoch to the buckets: its range deletes first, and then what
// outlives them. Then it records that replay starts after it. Repeating it is harmless.
//
// Until it is urgent, it spares the service (gentle.go). The rest it writes to all buckets at once.
func (s *Set) Checkpoint(ctx context.Context, e Epoch) error {
	if err := s.deleteRanges(ctx, e); err != nil {
		return err
	}
	ops := e.Writes.Ops()
	watcher := watcher{replaced: e.Replaced, epochEnd: e.Writes.Seq}
	if total, done := float64(len(ops)), new(atomic.Int64); e.Progress != nil {
		watcher.committed = func(n int) { e.Progress(float64(done.Add(int64(n))) / total) }
	}
	ops, err := s.writeGently(ctx, ops, e.Urgent, watcher)
	if err != nil {
		return err
	}
	return s.WithWriteLock(ctx, func(w *Writer) error {
		if err := w.writeAll(ctx, ops, watcher); err != nil {
			return err
		}
		if err := w.checkBuckets(ctx); err != nil {
			return err
		}
		m := w.manifest.Clone()
		m.Epoch, m.Next, m.Expiry = m.Epoch+1, e.Next, e.Expiry
		if e.Ending != nil {
			e.Ending(m)
		}
		return w.Save(ctx, m)
	})
}

// A watcher follows writes to the buckets. Either function may be nil.
type watcher struct {
	replaced  func(key, old []byte)
	committed func(ops int)
	epochEnd  uint64 // the sequence number of a checkpoint's last write, or 0 for any other writes
}

func byKey(a, b backend.Op) int { return bytes.Compare(a.Key, b.Key) }

// beforeWrites comes before a checkpoint's commits, at each hold of the write lock.
func (w *Writer) beforeWrites(ctx context.Context) error {
	if err := w.Recover(ctx); err != nil {
		return err
	}
	return w.noteFrozen(ctx)
}

func (w *Writer) writeAll(ctx context.Context, ops []backend.Op, watcher watcher) error {
	if err := w.beforeWrites(ctx); err != nil {
		return err
	}
	routed := w.route(ops)
	if err := w.Absences.dropMissing(ctx, routed); err != nil {
		return err
	}
	return w.View().Each(slices.Sorted(maps.Keys(routed)), true, func(serial int) error {
		return w.write(ctx, w.buckets[serial], routed[serial], watcher)
	})
}

// route splits ops by the serial number of their bucket.
func (r *router) route(ops []backend.Op) map[int][]backend.Op {
	v := r.View()
	routed := map[int][]backend.Op{}
	for _, op := range ops {
		serial := v.Routing.Bucket(op.Key)
		if routed[serial] == nil {
			routed[serial] = make([]backend.Op, 0, len(ops)/len(v.Buckets)*9/8)
		}
		routed[serial] = append(routed[serial], op)
	}
	return routed
}

// byPages returns how many of some ops make a commit that changes as many of a bucket's pages as
// its part of the engines' memory holds. In a large bucket each key has a page to itself, and in
// a small one they share.
func (w *Writer) byPages(b *bucket.Bucket, ops int) int {
	pageSize := int64(w.traits(b).PageSize)
	if pageSize == 0 {
		return checkpointBatch
	}
	const fewest = 16
	memoryPerPage := pageSize * 3 / 2
	inAll := int64(fewPages * parallel.Workers(true))
	if disk.WritesBack {
		inAll = max(inAll, w.Memory/4/memoryPerPage)
	}
	changed, pages := max(inAll/int64(w.View().atOnce), fewest), max(b.Meta().Tally.Bytes/pageSize, 1)
	return int(min(changed*max(int64(ops)/pages, 1), checkpointBatch))
}

// Write applies sorted ops to one bucket, and keeps its tally in step.
func (w *Writer) Write(ctx context.Context, b *bucket.Bucket, ops []backend.Op) error {
	return w.write(ctx, b, ops, watcher{})
}

func (w *Writer) write(ctx context.Context, b *bucket.Bucket, ops []backend.Op, watcher watcher) error {
	recount := false
	for batch := range w.commits(ctx, b, ops) {
		changes, damaged, err := b.Changes(ctx, batch, watcher.replaced)
		if err == nil && len(changes) > 0 {
			before := b.Meta().Commit
			err = b.Commit(ctx, w.manifest.Generation, changes, nil)
			if watcher.epochEnd != 0 {
				w.forecast.checkpointed(b, before, watcher.epochEnd)
			}
		}
		if err != nil {
			return err
		}
		if recount = recount || damaged; watcher.committed != nil {
			watcher.committed(len(batch))
		}
	}
	if !recount {
		return nil
	}
	// What a damaged record once added to the tally is unknown. A count mends
	// that, unless the number of keys is off too: that loss must stay visible.
	counted, err := b.Count(ctx)
	if err != nil || counted.Keys != b.Meta().Tally.Keys {
		return err
	}
	return b.SetTally(ctx, w.manifest.Generation, counted)
}
