package rebuild

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/shard"
)

// watchEvery is how often a partial store looks for buckets that have gone or come back.
const watchEvery = 2 * time.Second

// Admit refuses a write that a store with missing buckets cannot take. Any
// records that it appends get the IDs from next on.
func (r *Rebuilder) Admit(w *write.Write, next shard.Label) error {
	v := r.Set.View()
	switch {
	case len(v.Missing) == 0:
		return nil
	case r.Archive == nil:
		return fmt.Errorf("%w; %w, so it only reads meanwhile", v.Whole(), errNoArchive)
	}
	return v.Takes(w.Ops, next, len(w.Appends))
}

// Checkpoint runs the checkpoint of a table that ends at a sequence number. It runs it
// again if it has had to wait for the archive, or has met a bucket that has just died.
func (r *Rebuilder) Checkpoint(ctx context.Context, seq uint64, checkpoint func() error) error {
	var epoch uint64
	if err := r.Set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		epoch = w.Manifest().Epoch
		return nil
	}); err != nil {
		return err
	}
	for {
		missing := r.Set.View().Missing
		err := r.Set.WithArchive(ctx, r.await, checkpoint)
		if err != nil {
			r.Probe(ctx, true)
		}
		v := r.Set.View()
		if slices.ContainsFunc(v.Missing, func(serial int) bool { return v.Manifest.Bucket(serial).Through == epoch }) {
			r.mu.Lock()
			r.dropped = seq
			r.mu.Unlock()
		}
		if err == nil || slices.Equal(v.Missing, missing) { // Watch may have been the one to find it
			return err
		}
	}
}

func (r *Rebuilder) await(ctx context.Context, epoch uint64) error {
	if r.Archive == nil {
		return errNoArchive
	}
	return r.Archive.Await(ctx, epoch)
}

// Probe looks, in a partial store, for buckets that have died, and reports whether it found any.
// Unless it is thorough, it only checks that their files are there.
func (r *Rebuilder) Probe(ctx context.Context, thorough bool) (found bool) {
	if !r.Set.Config().Partial {
		return false
	}
	_ = r.Set.WithWriteLock(ctx, func(w *buckets.Writer) error { // the caller meets the same error
		found = w.Absences.Probe(ctx, thorough)
		return nil
	})
	r.holdArchive()
	return found
}

// Watch keeps track of which buckets of a partial store work, until ctx is done.
func (r *Rebuilder) Watch(ctx context.Context) {
	const rest = 50 * time.Millisecond // or a damaged record that is read in a loop would keep it busy
	tick := time.NewTicker(watchEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.Set.Trouble():
			if !r.Probe(ctx, true) {
				time.Sleep(rest)
			}
		case <-tick.C:
			r.Set.Readmit(ctx)
			r.Probe(ctx, false)
		}
	}
}

// holdArchive keeps the archive from being pruned for just as long as a bucket is missing.
func (r *Rebuilder) holdArchive() {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch missing := len(r.Set.View().Missing) > 0; {
	case r.Archive == nil:
	case missing && r.release == nil:
		r.release = r.Archive.Hold()
	case !missing && r.release != nil:
		r.release()
		r.release = nil
	}
}
