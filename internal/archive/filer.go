package archive

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/backend"
)

// burst is how many times its usual limit the log may hold for an archive that keeps up.
const burst = 4

// A filer decides what becomes of the frames that the archive is too slow for. They go to the
// spool's files. If those take no more, they stay in memory up to a limit. Past that they are
// dropped, since the store still has their writes, and a new base mends the gap.
//
// That does not hold while a bucket waits for its rebuild: the frames may then be the only copy
// of its last writes. So none is dropped, and checkpoints fail instead, which stops the writers.
type filer struct {
	*env
	crowdedAt int64 // the size from which frames are filed without waiting for a checkpoint
	limit     int64 // what stays in memory when no file takes it
	crowded   <-chan struct{}
}

func newFiler(e *env) *filer {
	crowdedAt := 4 * e.config.pieceSize()
	return &filer{env: e, crowdedAt: crowdedAt, limit: max(e.config.Memory/4, 4<<20), crowded: e.log.Notify(crowdedAt)}
}

// run keeps the log's memory small while the archive is slow.
func (f *filer) run(ctx context.Context) {
	for {
		select {
		case <-f.crowded:
		case <-ctx.Done():
			return
		}
		if recent := f.log.Recent(); recent.Size > f.crowdedAt {
			f.fileThrough(recent.To)
		}
		sleep(ctx, minRetry)
	}
}

// fileThrough files the frames up to a count, or else drops all that are in memory if they are too many.
func (f *filer) fileThrough(frames uint64) {
	err := f.spool.File(frames)
	if err == nil || !f.overflows() || f.monitor.now().rebuilds > 0 {
		return
	}
	f.spool.DropRecent()
	f.config.Logger.Error("ringshard: the archive is too far behind, and will have a gap until its next base", "error", err)
	f.monitor.update(func(st *state) { st.gaps++ })
}

func (f *filer) overflows() bool {
	if f.keepsUp() {
		return f.spool.Exceeds(f.limit, burst)
	}
	return f.spool.Exceeds(f.limit, 1)
}

// keepsUp reports whether the archive works, and no write has waited long for it.
func (f *filer) keepsUp() bool {
	return f.monitor.now().logErr == nil && f.status().Lag <= stallPatience
}

// beforeCheckpoint gives the archive a moment to take the frames whose journal is about to end.
// It fails if more frames would overflow the memory, and none may be dropped.
func (f *filer) beforeCheckpoint(ctx context.Context, urgent bool) error {
	frames := f.log.End().Frames
	if patience := f.patience(urgent); patience > 0 {
		calm := f.monitor.hurry()
		f.monitor.pause(ctx, patience, func(st *state) bool { return st.has(frames) || st.logErr != nil })
		calm()
	}
	if st := f.monitor.now(); st.rebuilds > 0 && f.overflows() && f.spool.File(frames) != nil {
		return fmt.Errorf("%w: the spool is full, and a rebuild needs the writes in it; mend the archive %s first: %w",
			backend.ErrUnavailable, f.config.Archive.Location, cmp.Or(st.logErr, errStalled))
	}
	return nil
}

// patience returns how long a checkpoint waits for the archive.
func (f *filer) patience(urgent bool) time.Duration {
	size := f.log.Recent().Size
	switch {
	case size > f.limit && f.keepsUp() && !f.spool.Fits(size): // more writes would make it overflow
		return openPatience
	case f.spool.HasFolder(), f.status().Lag > openPatience: // files take them, or it would wait in vain
		return 0
	case urgent:
		return shipEvery / 8
	}
	return shipEvery // or a crash would leave a gap
}
