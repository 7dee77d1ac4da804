package archive

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// A Span is two instants by the store's clock.
type Span struct{ From, To time.Time }

// A Survey is what an archive holds.
type Survey struct {
	// Spans are what can be restored, with both ends, and Jumps where the clock was set. Both are in the order of events.
	Spans, Jumps []Span
	Bases        []*archivefile.Base
	// Timeline gives the readings of the bases' times.
	Timeline timeline.Timeline
	Segments int
	// Problems are the missing, damaged and cold pieces, and the gaps, that end a span or void a base or a shape.
	Problems []error
}

// A finding is what a survey has learnt from one listed base.
type finding struct {
	id      archivefile.BaseID
	base    *archivefile.Base // nil if its description is lost
	whole   bool              // if so, it restores up to end
	end     int64
	problem error
}

// Survey finds what can be restored. If deep, it reads and checks every piece that a restore
// could need. Otherwise it trusts those that are listed, and reads only a few. What the
// archive's store prunes meanwhile is left out.
func (r *Reader) Survey(ctx context.Context, deep bool) (*Survey, error) {
	const tries = 3
	ids, err := r.bases(ctx)
	if err != nil {
		return nil, err
	}
	for range tries {
		if len(ids) == 0 {
			return nil, r.noBase(ctx, nil)
		}
		log, err := r.listLog(ctx, 0)
		if err != nil {
			return nil, err
		}
		findings, err := r.examine(ctx, ids, log, deep)
		if err != nil {
			return nil, err
		}
		if ids, err = r.bases(ctx); err != nil {
			return nil, err
		}
		kept := slices.DeleteFunc(findings, func(f finding) bool { return pruned(f.id, ids) })
		// Without a later base, the one before it has further to reach.
		if len(kept) == 0 || slices.ContainsFunc(kept, func(f finding) bool { return !slices.Contains(ids, f.id) }) {
			continue
		}
		if len(kept) < len(findings) {
			if log, err = r.listLog(ctx, 0); err != nil {
				return nil, err
			}
		}
		end, err := r.lastClock(ctx, kept[len(kept)-1].id, log)
		if err != nil {
			return nil, err
		}
		survey := summarize(kept, len(log.numbers), end.Timeline)
		return survey, r.examineShapes(ctx, survey, kept[0].id, deep)
	}
	return nil, errors.New("its bases are removed faster than they can be read: try again, or give its store a longer Retain")
}

// examine returns a finding for each base. Its error is one of the way to the archive.
func (r *Reader) examine(ctx context.Context, ids []archivefile.BaseID, log logListing, deep bool) ([]finding, error) {
	findings := make([]finding, len(ids))
	var described []*finding
	r.total = r.done + int64(len(log.numbers))
	for i, id := range ids {
		base, err := r.base(ctx, id)
		switch {
		case err == nil:
			findings[i] = finding{id: id, base: base}
			described, r.total = append(described, &findings[i]), r.total+int64(base.Parts)
		case gone(err):
			findings[i] = finding{id: id, problem: err}
		default:
			return nil, err
		}
	}
	for i, f := range described {
		var next *archivefile.Base
		if i+1 < len(described) {
			next = described[i+1].base
		}
		if deep {
			f.problem = r.records(ctx, f.base, discard)
		} else {
			f.problem = r.missingPart(ctx, f.base)
		}
		if f.whole = f.problem == nil; f.whole {
			f.end, f.problem = r.reach(ctx, f.base, next, log, deep)
		}
		if f.problem != nil && !gone(f.problem) {
			return nil, f.problem
		}
	}
	return findings, nil
}

func discard(backend.Op) error { return nil }

// examineShapes adds to a survey the problems of the shapes since its first base.
func (r *Reader) examineShapes(ctx context.Context, s *Survey, first archivefile.BaseID, deep bool) error {
	var suspect []int64
	err := r.shapes(ctx, first.Time, func(time int64, cold bool) {
		if deep || cold {
			suspect = append(suspect, time)
		}
	})
	if err != nil {
		return err
	}
	slices.Sort(suspect)
	for _, time := range suspect {
		if _, err := r.shape(ctx, time); !gone(err) && err != nil {
			return err
		} else if gone(r.unlessPruned(ctx, first, err)) {
			s.Problems = append(s.Problems, err)
		}
	}
	return nil
}

func instants(readings []timeline.Span) (spans []Span) {
	for _, r := range readings {
		spans = append(spans, Span{timeOf(r.From), timeOf(r.To)})
	}
	return spans
}

func summarize(findings []finding, segments int, l timeline.Timeline) *Survey {
	s := &Survey{Segments: segments, Timeline: l, Jumps: instants(l.Jumps(findings[0].id.Time))}
	var reached []struct{ from, to int64 }
	for i, f := range findings {
		if f.problem != nil {
			s.Problems = append(s.Problems, f.problem)
		}
		if f.base != nil {
			s.Bases = append(s.Bases, f.base)
		}
		if !f.whole {
			continue
		}
		// A restore starts from the newest base that is listed, even one that is damaged.
		if i+1 < len(findings) {
			f.end = min(f.end, findings[i+1].id.Time-1)
		}
		if n := len(reached); n > 0 && reached[n-1].to == f.id.Time-1 {
			reached[n-1].to = f.end
		} else {
			reached = append(reached, struct{ from, to int64 }{f.id.Time, f.end})
		}
	}
	for _, times := range reached {
		s.Spans = append(s.Spans, instants(l.Spans(times.from, max(times.from, times.to)))...)
	}
	return s
}

// reach returns the last instant that the log leads to from a base, which is at most
// that of the next one, if any. The error says why it ends early.
func (r *Reader) reach(ctx context.Context, base, next *archivefile.Base, log logListing, deep bool) (int64, error) {
	last, w := log.lastFor(base), newWalk(base, discard)
	if next != nil {
		w.until = next.Time
	}
	if !deep && last >= base.Segment {
		if end, ok := r.glance(ctx, base, next, log, last); ok {
			return end, nil
		}
	}
	err := r.follow(ctx, base, last, w)
	switch {
	case next != nil && (w.arrived || w.mark == next.Mark) && (err == nil || gone(err)):
		return next.Time, nil
	case next != nil && err == nil:
		err = archivefile.Damaged(archivefile.SegmentName(last+1), "is missing")
	}
	return w.time, err
}

// glance is reach for a stretch of the log that has no hole and nothing cold, and whose last segment knows of no gap.
func (r *Reader) glance(ctx context.Context, base, next *archivefile.Base, log logListing, last uint64) (end int64, ok bool) {
	number, needed := last, uint64(math.MaxUint64)
	if next != nil {
		number, needed = min(next.Segment, last), next.Mark.Frames
	}
	for ; ; number++ {
		segment, err := r.segment(ctx, number)
		switch {
		case err != nil || !log.readable(base.Segment, number) || segment.Unbroken > base.Mark.Frames:
			return 0, false
		case next == nil:
			return max(segment.Time, base.Time), true
		case segment.To.Frames >= needed:
			return next.Time, true
		}
	}
}
