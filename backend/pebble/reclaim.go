package pebble

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A reclaimer compacts the database in the background once enough of it is deleted.
type reclaimer struct {
	db      *pebble.DB
	dir     string
	garbage atomic.Int64 // bytes freed since the last compaction began, by estimate

	running  atomic.Bool
	finished sync.WaitGroup
	ctx      context.Context
	cancel   context.CancelFunc
}

func newReclaimer(db *pebble.DB, dir string) *reclaimer {
	r := &reclaimer{db: db, dir: dir}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// estimate returns about how many bytes a commit that is yet to be made will free.
func (r *reclaimer) estimate(ranges []backend.Range, ops []backend.Op) int64 {
	return embedded.EstimateFreed(ranges, func(gone backend.Range) int64 {
		size, _ := r.db.EstimateDiskUsage(gone.Start, gone.End) // what cannot be read counts as nothing
		return int64(size)
	}) + embedded.EstimateFreed(ops, func(op backend.Op) int64 {
		if len(op.Value) > 4<<10 { // it pushes the old value out by itself
			return 0
		}
		old, closer, err := r.db.Get(op.Key)
		if err != nil {
			return 0
		}
		_ = closer.Close() // the read has succeeded
		if op.Value == nil {
			return int64(len(op.Key) + len(old))
		}
		return int64(len(old) - len(op.Value))
	})
}

// add counts what a commit has freed, and starts a compaction if that is due.
func (r *reclaimer) add(freed int64) {
	r.garbage.Add(freed)
	if !r.due() || !r.running.CompareAndSwap(false, true) {
		return
	}
	r.finished.Go(func() {
		defer r.running.Store(false)
		for more := true; more; more = r.due() {
			r.garbage.Store(0)
			if r.compact() != nil { // a commit reports what keeps Pebble from compacting
				return
			}
		}
	})
}

func (r *reclaimer) due() bool {
	garbage := r.garbage.Load()
	return garbage >= embedded.MinGarbage && embedded.WorthReclaiming(r.dir, reserve, garbage, r.db.Metrics().Total().TablesSize)
}

// compact works through the keys a slice at a time, so that it needs little spare
// room, and Close has little to wait for.
func (r *reclaimer) compact() error {
	const slice = reserve / 4
	flushed, err := r.db.AsyncFlush()
	if err != nil {
		return err
	}
	select {
	case <-flushed:
	case <-r.ctx.Done():
		return r.ctx.Err()
	}
	levels, err := r.db.SSTables()
	if err != nil {
		return err
	}
	tables := slices.Concat(levels...)
	slices.SortFunc(tables, func(a, b pebble.SSTableInfo) int { return bytes.Compare(a.Largest.UserKey, b.Largest.UserKey) })
	start, size := []byte{}, uint64(0)
	for i, table := range tables {
		end := append(bytes.Clone(table.Largest.UserKey), 0)
		if size += table.Size; size < slice && i < len(tables)-1 || bytes.Equal(start, end) {
			continue
		}
		if err := disk.NeedToWrite(r.dir, slice); err != nil {
			return err
		}
		if err := r.db.Compact(r.ctx, start, end, false); err != nil {
			return err
		}
		start, size = end, 0
	}
	return nil
}

func (r *reclaimer) stop() {
	r.cancel()
	r.finished.Wait()
}
