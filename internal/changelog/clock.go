package changelog

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// A clock gives out a log's times. The log's mutex guards it. It reads the store's clock under
// that mutex, since readings that came out of order would look like a clock that was set back.
type clock struct {
	timeline.Clock
	now    func() time.Time
	logger *slog.Logger

	ticked   time.Time // when the last time was given out, by the process's monotonic clock
	stored   int64     // the last time that the manifest knew of at the opening
	replayed int64     // the time of the journal's last frame at the opening
	met      bool      // Meet has been called
}

// tick returns a time for the present.
func (c *clock) tick() int64 {
	var elapsed time.Duration
	if !c.ticked.IsZero() {
		elapsed = time.Since(c.ticked)
	}
	c.ticked = time.Now()
	was, now := c.Reading(), c.now()
	t, setBack := c.Tick(now.UnixNano(), elapsed)
	if setBack {
		c.logger.Warn("ringshard: the clock was set back, so the instants between these two can be ambiguous in a restore",
			"from", time.Unix(0, was).UTC(), "to", now.UTC())
	}
	return t
}

// tickReplayed returns a time for a frame of an earlier opening. Its reading
// is only an estimate, so a low one is no sign that the clock was set back.
func (c *clock) tickReplayed(reading int64) int64 {
	c.replayed, _ = c.Tick(max(reading, c.Reading()), 0)
	return c.replayed
}

// rebase makes the clock go on from a state that an earlier opening reached after it last
// saved the manifest. All times that this one has given out, and still holds, are given anew.
func (c *clock) rebase(onto timeline.Clock, held []*int64) {
	was, replayed := c.Timeline, c.replayed
	c.Clock = onto
	slices.SortFunc(held, func(a, b *int64) int { return cmp.Compare(*a, *b) })
	for _, t := range held {
		switch {
		case *t <= c.stored:
		case *t <= replayed:
			*t = c.tickReplayed(was.Reading(*t))
		default:
			*t, _ = c.Tick(was.Reading(*t), 0)
		}
	}
}

// A Stamp is an instant between two frames.
type Stamp struct {
	Mark manifest.Mark
	Time int64
	// Timeline gives the clock's reading at this and every earlier time.
	Timeline timeline.Timeline
}

// Stamp gives out a time for the present.
func (l *Log) Stamp() Stamp {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.clock.tick()
	return Stamp{Mark: l.end, Time: now, Timeline: l.clock.Timeline}
}

// Clock returns the last time that was given out, and the timeline up to there.
func (l *Log) Clock() timeline.Clock {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.clock.Clock
}

// meet is [Spool.Meet]. If some times are fixed, as in files, it changes only those to come.
func (l *Log) meet(known timeline.Clock, stamps []*int64, fixed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first := !l.clock.met
	l.clock.met = true
	if !first || fixed || known.Last <= l.clock.stored {
		l.clock.Pass(known.Last)
		return
	}
	for i := range l.recent.Frames {
		stamps = append(stamps, &l.recent.Frames[i].Time)
	}
	l.clock.rebase(known, stamps)
}
