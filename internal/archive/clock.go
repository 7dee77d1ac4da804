package archive

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// A clock gives out the archive's times. Its tail's mutex guards it. It reads the store's clock
// under that mutex, since readings that came out of order would look like a clock that was set back.
type clock struct {
	timeline.Clock
	now func() time.Time
	// setBack is told when the store's clock is found to have been set back. It must not block.
	setBack func(from, to time.Time)

	ticked time.Time // when the last time was given out, by the process's monotonic clock
	// stored is the last time that the manifest knew of, and replayed that of the journal's last frame at the opening.
	stored, replayed int64
	met              bool // the archive has been seen
}

func newClock(stored timeline.Clock, now func() time.Time, setBack func(from, to time.Time)) clock {
	return clock{Clock: stored, now: now, setBack: setBack, stored: stored.Last}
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
		c.setBack(timeOf(was), now.UTC())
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

// noteClock puts the clock in a manifest's Archive.
func (s *Shipper) noteClock(record *manifest.Archive) {
	record.Time, record.Clock = s.spool.lastTime()
	s.clockNoted.Store(record.Time)
}

// noteIdleTime saves the clock of a store that closes long after its last checkpoint.
// The next opening would take that time for a pause, which does not count toward Retain.
func (s *Shipper) noteIdleTime(ctx context.Context) {
	if _, now, _ := s.spool.stamp(); now-s.clockNoted.Load() >= timeline.MinPause {
		_ = s.source.Amend(ctx, s.noteClock) // without it, pruning only comes later
	}
}
