package archive

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// latest is a time after all others.
const latest = math.MaxInt64

// ErrAmbiguous means that a target needs an Occurrence.
var ErrAmbiguous = errors.New("the instant is ambiguous")

// A Target is the instant that a restore is asked for.
type Target struct {
	// At is what the store's clock showed, or zero for the latest.
	At time.Time
	// Occurrence counts, from 1, the times that the clock came to At. It is 0 if none is chosen.
	Occurrence int
}

// A Plan is the way to one instant.
type Plan struct {
	Base *archivefile.Base
	// Shape is the store's at that instant, and Instant what its clock showed.
	Shape   backupfile.Header
	Instant time.Time
	// Doubts are the reasons why the result may not be what was meant. Each can add one.
	Doubts []string

	reader   *Reader
	timeline timeline.Timeline
	until    int64
	last     uint64               // the log's last segment
	later    []archivefile.BaseID // the bases after Base
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// timeOf undoes UnixNano, except that 0 is the zero time.
func timeOf(nanoseconds int64) (t time.Time) {
	if nanoseconds != 0 {
		t = time.Unix(0, nanoseconds).UTC()
	}
	return t
}

// readingAt returns what the store's clock showed at a time.
func readingAt(l timeline.Timeline, t int64) time.Time { return timeOf(l.Reading(t)) }

// shown is readingAt as a user would write it.
func shown(l timeline.Timeline, t int64) string { return stamp(readingAt(l, t)) }

// nanoseconds is UnixNano that does not wrap around.
func nanoseconds(t time.Time) int64 { return int64(t.Sub(time.Unix(0, 0))) }

// At plans a restore. Now is by the reader's clock.
func (r *Reader) At(ctx context.Context, target Target, now time.Time) (*Plan, error) {
	ids, err := r.bases(ctx)
	if err != nil {
		return nil, err
	}
	if len(ids) == 0 {
		return nil, r.noBase(ctx, nil)
	}
	newest := ids[len(ids)-1]
	log, err := r.listLog(ctx, newest.Segment-1)
	if err != nil {
		return nil, err
	}
	end, err := r.lastClock(ctx, newest, log)
	if err != nil {
		return nil, err
	}
	p := &Plan{reader: r, timeline: end.Timeline, until: latest, Instant: timeOf(end.Reading())}
	if !target.At.IsZero() {
		if err := p.choose(target, ids[0].Time); err != nil {
			return nil, err
		}
		if target.At.After(now) && p.until > end.Last { // and not just because the store's clock was ahead of this one
			return nil, fmt.Errorf("the instant %s is in the future, and so after the archive's end: give none for the latest",
				stamp(target.At))
		}
		if last := timeOf(end.Reading()); p.until < end.Last && last.Sub(now) > time.Minute {
			p.doubt("the archive ends in the future, at %s, so the store's clock was ahead; "+
				"the instant is by that clock, and writes from before it may be missing", stamp(last))
		}
	}

	chosen := len(ids) - 1
	for chosen > 0 && ids[chosen].Time > p.until {
		chosen--
	}
	if p.Base, err = r.base(ctx, ids[chosen]); err != nil {
		return nil, r.unlessPruned(ctx, ids[chosen], err)
	}
	if len(log.numbers) == 0 && p.Base.Segment < newest.Segment {
		if log, err = r.listLog(ctx, p.Base.Segment); err != nil {
			return nil, err
		}
	}
	p.later, p.last = ids[chosen+1:], log.lastFor(p.Base)
	r.total = int64(p.Base.Parts) + int64(p.last+1-p.Base.Segment)
	if len(p.later) > 0 {
		r.total = int64(p.Base.Parts) + int64(p.later[0].Segment-p.Base.Segment)
	}

	if p.Shape, err = r.shapeAt(ctx, p.Base, p.until); gone(err) { // the data does not depend on it
		p.Shape, err = p.Base.Shape, nil
		p.doubt("the piece that has the store's shape at that instant cannot be read, so the new store has an earlier shape")
	}
	return p, err
}

func (p *Plan) doubt(format string, args ...any) {
	p.Doubts = append(p.Doubts, fmt.Sprintf(format, args...))
}

// choose finds the time of a target in an archive that begins at some time. It picks one of
// several occurrences only if the clock most likely skipped all the others.
func (p *Plan) choose(target Target, begin int64) error {
	all := p.timeline.Find(nanoseconds(target.At), begin)
	likely := slices.DeleteFunc(slices.Clone(all), func(o timeline.Occurrence) bool { return o.Skipped })
	early := nanoseconds(target.At) < p.timeline.Reading(begin)
	var chosen timeline.Occurrence
	switch {
	case len(all) == 0, len(likely) == 0 && early && target.Occurrence == 0:
		return fmt.Errorf("the instant %s is before the archive, which begins at %s", stamp(target.At), shown(p.timeline, begin))
	case target.Occurrence > len(all):
		return fmt.Errorf("the instant %s has no occurrence %d: the highest is %d", stamp(target.At), target.Occurrence, len(all))
	case target.Occurrence > 0:
		chosen = all[target.Occurrence-1]
	case len(likely) > 1:
		return fmt.Errorf("%w, since the store's clock was set %s: choose its occurrence, from 1 for the first to %d",
			ErrAmbiguous, p.jumps(begin), len(all))
	default:
		chosen = append(likely, all...)[0]
		if len(all) > 1 || chosen.Skipped {
			p.doubt("the instant is ambiguous, since the store's clock was set %s; this is its occurrence %d of %d, the most likely one",
				p.jumps(begin), slices.Index(all, chosen)+1, len(all))
		}
	}
	if chosen.Blur > 0 {
		p.doubt("the store's clock was set so often that this instant can be off by %v", time.Duration(chosen.Blur))
	}
	p.until, p.Instant = chosen.Time, target.At
	return nil
}

// jumps says in words how the clock was set since a time.
func (p *Plan) jumps(since int64) string {
	const most = 4
	jumps := p.timeline.Jumps(since)
	if len(jumps) > most {
		return fmt.Sprint(len(jumps), " times, as the archive's listing shows")
	}
	var words []string
	for _, jump := range jumps {
		words = append(words, fmt.Sprintf("from %s to %s", stamp(timeOf(jump.From)), stamp(timeOf(jump.To))))
	}
	return strings.Join(words, ", and then ")
}

// Each visits the base's records, and then every op up to the instant.
func (p *Plan) Each(ctx context.Context, visit Visitor) error {
	return p.reader.unlessPruned(ctx, p.Base.BaseID, p.each(ctx, visit))
}

func (p *Plan) each(ctx context.Context, visit Visitor) error {
	if err := p.reader.records(ctx, p.Base, visit); err != nil {
		return err
	}
	w := newWalk(p.Base, visit)
	w.until = p.until
	err := p.reader.follow(ctx, p.Base, p.last, w)
	if err == nil && !w.arrived && len(p.later) > 0 {
		var next *archivefile.Base
		if next, err = p.reader.base(ctx, p.later[0]); err == nil && next.Mark != w.mark {
			err = archivefile.Damaged(archivefile.SegmentName(p.last+1), "is missing")
		}
		w.arrived = true
	}
	if errors.Is(err, backend.ErrCorrupt) || errors.Is(err, ErrCold) {
		return fmt.Errorf("%w; the last instant before it that can be restored is %s", err, shown(p.timeline, w.time))
	}
	if !w.arrived && p.until != latest {
		p.doubt("the archive ends before the instant asked for, at %s, so any writes between the two are missing",
			shown(p.timeline, w.time))
	}
	return err
}
