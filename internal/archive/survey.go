package archive

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
)

// A Span is a time, with both ends, to any instant of which an archive can restore.
type Span struct{ From, To time.Time }

// A Survey is what an archive holds.
type Survey struct {
	Spans    []Span
	Bases    []*archivefile.Base
	Segments int
	// Problems are the missing pieces, damaged pieces and gaps that end a span or void a base.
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
		numbers, err := r.segments(ctx, 0)
		if err != nil {
			return nil, err
		}
		findings, err := r.examine(ctx, ids, numbers, deep)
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
			if numbers, err = r.segments(ctx, 0); err != nil {
				return nil, err
			}
		}
		return summarize(kept, len(numbers)), nil
	}
	return nil, errors.New("its bases are removed faster than they can be read: try again, or give its store a longer Retain")
}

// examine returns a finding for each base. Its error is one of the way to the archive.
func (r *Reader) examine(ctx context.Context, ids []archivefile.BaseID, numbers []uint64, deep bool) ([]finding, error) {
	findings := make([]finding, len(ids))
	var described []*finding
	r.total = r.done + int64(len(numbers))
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
			f.end, f.problem = r.reach(ctx, f.base, next, numbers, deep)
		}
		if f.problem != nil && !gone(f.problem) {
			return nil, f.problem
		}
	}
	return findings, nil
}

func discard(backend.Op) error { return nil }

func summarize(findings []finding, segments int) *Survey {
	s := &Survey{Segments: segments}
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
		if n := len(s.Spans); n > 0 && s.Spans[n-1].To.Equal(timeOf(f.id.Time-1)) {
			s.Spans[n-1].To = timeOf(f.end)
		} else {
			s.Spans = append(s.Spans, Span{timeOf(f.id.Time), timeOf(f.end)})
		}
	}
	return s
}

// reach returns the last instant that the log leads to from a base, which is at most
// that of the next one, if any. The error says why it ends early.
func (r *Reader) reach(ctx context.Context, base, next *archivefile.Base, numbers []uint64, deep bool) (int64, error) {
	last := base.Segment - 1
	if len(numbers) > 0 {
		last = max(last, numbers[len(numbers)-1])
	}
	w := newWalk(base, discard)
	if next != nil {
		w.until = next.Time
	}
	if !deep && last >= base.Segment {
		if end, ok := r.glance(ctx, base, next, numbers, last); ok {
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

// glance is reach for a stretch of the log that has no hole, and whose last segment knows of no gap.
func (r *Reader) glance(ctx context.Context, base, next *archivefile.Base, numbers []uint64, last uint64) (end int64, ok bool) {
	number, needed := last, uint64(math.MaxUint64)
	if next != nil {
		number, needed = min(next.Segment, last), next.Mark.Frames
	}
	for ; ; number++ {
		from, _ := slices.BinarySearch(numbers, base.Segment)
		to, _ := slices.BinarySearch(numbers, number+1)
		segment, err := r.segment(ctx, number)
		switch {
		case err != nil || uint64(to-from) != number+1-base.Segment || segment.Unbroken > base.Mark.Frames:
			return 0, false
		case next == nil:
			return max(segment.Time, base.Time), true
		case segment.To.Frames >= needed:
			return next.Time, true
		}
	}
}
