// Package bulk loads more keys than fit in memory, and writes each page of a bucket once.
//
// Through the journal, a large load is slow: its keys are scattered, so each checkpoint
// rewrites most of every bucket. So after its first part, a load goes another way:
//
//  1. The entries are cut into runs, which are sorted and written to a temporary file (runs.go).
//  2. At the end, the runs and the store's own records are merged into a new set of buckets,
//     in key order (rewrite.go). No checkpoint or move runs meanwhile.
//  3. One save of the manifest puts the new buckets in force.
//
// A crash before 3 leaves only the first part, and one after it all of the load. So the
// store always holds some first part of the entries, as it does on the ordinary way.
//
// Steps 2 and 3 bypass the journal, and so would change what a snapshot or a transaction
// has read. They would also slip under the pending writes of a transaction that has not seen
// them. So if one is open or has committed since step 2 began, or writers need a checkpoint,
// or anything else stands in the way, the runs go through the journal instead, with their puts
// in the order in which they came.
package bulk

import (
	"context"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/staging"
	"github.com/ringshard/ringshard/internal/write"
)

const (
	// slowRun is how long a run may take to arrive. The journal keeps up with a source
	// that is slower, and shows its entries sooner.
	slowRun = 10 * time.Second
	// Rewriting the store pays if it holds no more than this many times the load.
	storeToLoad = 4
)

// Config is what a load needs from its store.
type Config struct {
	Buckets      *buckets.Set
	Pipeline     *write.Pipeline
	Checkpointer *write.Checkpointer
	Reader       *read.Reader
	Snapshots    *read.Snapshots
	// Hold runs a function while no move and no sweep of expired records can begin.
	Hold func(context.Context, func() error) error
	// Expiring notes the earliest expiry among records that reach the buckets.
	Expiring func(expiry int64) int64
	// After is how much of a load goes through the journal before sorting begins. If it
	// is 0, all does.
	After int64
}

// A Loader takes the puts of one load. It must be closed.
type Loader struct {
	Config
	journaled *write.Loader
	size      int64 // of what has been added
	sorter    *sorter
	stored    int64 // how many puts the new buckets have brought in
}

// NewLoader returns an empty loader.
func NewLoader(config Config) *Loader {
	return &Loader{Config: config, journaled: config.Pipeline.NewLoader()}
}

// Stored returns how many of the puts, from the first on, are in the store.
func (l *Loader) Stored() int64 { return l.journaled.Stored + l.stored }

// Add takes the next put.
func (l *Loader) Add(ctx context.Context, op backend.Op) error {
	if l.sorter == nil {
		if l.size += pending.Size(op); l.After == 0 || l.size < l.After {
			return l.journaled.Add(ctx, op)
		}
		if err := l.journaled.Flush(ctx); err != nil {
			return err
		}
		if !l.startSorting() {
			l.After = 0
			return l.journaled.Add(ctx, op)
		}
	}
	full := l.sorter.add(op)
	if !full && l.sorter.current.count%64 != 0 {
		return nil
	}
	if err := l.Reader.Usable(ctx); err != nil {
		return err
	}
	if time.Since(l.sorter.current.began) > slowRun || (full && (!l.hasRoom(ctx) || !l.sorter.spill())) {
		l.After = 0
		return l.Flush(ctx)
	}
	return nil
}

func (l *Loader) startSorting() bool {
	config := l.Buckets.Config()
	if !staging.Replaceable(l.Buckets.View()) || locator.IsURL(config.Places.Home()) {
		return false
	}
	file, err := disk.CreateTemp(config.Places.Home())
	if err == nil {
		l.sorter = newSorter(file, min(config.Memory/8, write.MaxBatchSize/2))
	}
	return err == nil
}

// hasRoom reports whether another run leaves the memory to merge them all, and the disk
// to do so beside the temporary file.
func (l *Loader) hasRoom(ctx context.Context) bool {
	return int64(len(l.sorter.runs)+2)*int64(l.sorter.readBuffer()) < l.Buckets.Config().Memory/4 && l.hasDisk(ctx)
}

func (l *Loader) hasDisk(ctx context.Context) bool {
	config, s := l.Buckets.Config(), l.sorter
	return headroom.Check(ctx, config.Places.Home(), 2*(s.size+s.limit)+config.Memory, headroom.Optional) == nil
}

// Flush stores all that has been added.
func (l *Loader) Flush(ctx context.Context) error {
	if l.sorter == nil {
		return l.journaled.Flush(ctx)
	}
	defer l.Close()
	runs := l.sorter.finish()
	done, err := l.rewrite(ctx, runs)
	if done {
		for _, r := range runs {
			l.stored += r.count
		}
		return nil
	}
	if err != nil && l.Reader.Usable(ctx) == nil {
		l.Buckets.Config().Logger.Info("ringshard: a load goes through the journal, which is slower", "reason", err)
	}
	if len(runs) > 1 && l.hasDisk(ctx) { // the pending tables need the memory that the last run has
		l.sorter.write(runs[len(runs)-1])
	}
	for _, r := range runs {
		ops, err := r.ops()
		for i := 0; err == nil && i < len(ops); i++ {
			err = l.journaled.Add(ctx, ops[i])
		}
		if err != nil {
			return err
		}
	}
	return l.journaled.Flush(ctx)
}

// Close drops what has not been stored.
func (l *Loader) Close() {
	if l.sorter != nil {
		l.sorter.close()
		l.sorter = nil
	}
}
