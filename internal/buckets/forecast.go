package buckets

import (
	"context"
	"time"

	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// A forecast is the last result of [Writer.Tallies], from which the next goes on with only the writes
// that have come since. So a caller who asks often pays for each pending write, and each record in
// a deleted range, once.
//
// It says what the buckets will hold once the writes up to seq are in them, so a checkpoint of
// just such writes leaves it true. Any other commit, and any change of the view, voids it.
type forecast struct {
	view    *View // nil if there is no forecast
	seq     uint64
	buckets map[*bucket.Bucket]*outlook
	// restUntil is when the write lock has been free of counts from scratch for as long as the last one took.
	restUntil time.Time
}

// An outlook is one bucket's part of a forecast.
type outlook struct {
	commit uint64 // the bucket's last that the tally allows for
	tally  record.Tally
}

// holds reports whether the forecast is still true.
func (f *forecast) holds(w *Writer) bool {
	if f.view != w.View() || len(f.buckets) != len(w.buckets) {
		return false
	}
	for _, b := range w.buckets {
		if o := f.buckets[b]; o == nil || o.commit != b.Meta().Commit {
			return false
		}
	}
	return true
}

// keep makes some tallies the forecast.
func (f *forecast) keep(w *Writer, seq uint64, tallies map[int]record.Tally) {
	f.view, f.seq, f.buckets = w.View(), seq, map[*bucket.Bucket]*outlook{}
	for serial, b := range w.buckets {
		f.buckets[b] = &outlook{b.Meta().Commit, tallies[serial]}
	}
}

// checkpointed follows a checkpoint's commits to a bucket, whose last commit before them is given.
// They have writes up to a sequence number. Calls for different buckets may overlap.
func (f *forecast) checkpointed(b *bucket.Bucket, before, upTo uint64) {
	if o := f.buckets[b]; o != nil && o.commit == before && upTo <= f.seq {
		o.commit = b.Meta().Commit
	}
}

// WithTallies runs use under the write lock, with the [Writer.Tallies] after the writes that are pending then.
//
// A move voids the forecast at each step, and a bucket that cannot be read leaves none. A caller who asks
// again and again is then made to wait, so that it has the lock for at most half of the time.
func (s *Set) WithTallies(
	ctx context.Context, writes func() []pending.View, use func(w *Writer, tallies map[int]record.Tally, failures map[int]error),
) error {
	for {
		var rest time.Duration
		err := s.WithWriteLock(ctx, func(w *Writer) error {
			if rest = time.Until(w.forecast.restUntil); rest < time.Millisecond || w.forecast.holds(w) {
				rest = 0
				tallies, failures := w.Tallies(ctx, writes())
				use(w, tallies, failures)
			}
			return ctx.Err()
		})
		if err != nil || rest == 0 {
			return err
		}
		select {
		case <-time.After(rest):
		case <-ctx.Done():
		case <-s.closing:
		}
	}
}
