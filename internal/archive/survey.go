package archive

import (
	"context"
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

// Survey finds what can be restored. If deep, it reads and checks every piece that a restore
// could need. Otherwise it trusts those that are listed, and reads only a few.
func (r *Reader) Survey(ctx context.Context, deep bool) (*Survey, error) {
	ids, err := r.bases(ctx)
	if err != nil {
		return nil, err
	}
	if len(ids) == 0 {
		return nil, r.noBase(ctx, nil)
	}
	numbers, err := r.segments(ctx, 0)
	if err != nil {
		return nil, err
	}
	s := &Survey{Segments: len(numbers)}
	r.total = int64(len(numbers))
	for _, id := range ids {
		if base, err := r.base(ctx, id); err == nil {
			s.Bases, r.total = append(s.Bases, base), r.total+int64(base.Parts)
		} else if !s.noted(err) {
			return nil, err
		}
	}
	for i, base := range s.Bases {
		var next *archivefile.Base
		if i+1 < len(s.Bases) {
			next = s.Bases[i+1]
		}
		if deep {
			err = r.records(ctx, base, discard)
		} else {
			err = r.missingPart(ctx, base)
		}
		if s.noted(err) {
			continue
		} else if err != nil {
			return nil, err
		}
		end, err := r.reach(ctx, base, next, numbers, deep)
		if err != nil && !s.noted(err) {
			return nil, err
		}
		// A restore starts from the newest base that is listed, even one that is damaged.
		if after := ids[slices.Index(ids, base.BaseID)+1:]; len(after) > 0 {
			end = min(end, after[0].Time-1)
		}
		if n := len(s.Spans); n > 0 && s.Spans[n-1].To.Equal(timeOf(base.Time-1)) {
			s.Spans[n-1].To = timeOf(end)
		} else {
			s.Spans = append(s.Spans, Span{timeOf(base.Time), timeOf(end)})
		}
	}
	return s, nil
}

func discard(backend.Op) error { return nil }

// noted keeps an error if it is a problem of the archive, and not of the way to it.
func (s *Survey) noted(err error) bool {
	if gone(err) {
		s.Problems = append(s.Problems, err)
	}
	return gone(err)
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
