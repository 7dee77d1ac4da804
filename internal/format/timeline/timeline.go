// Package timeline relates the times in an archive to what the store's clock showed.
//
// A *time* orders the archive: each frame, base and shape has a higher one than the last. A
// *reading* is what the clock showed, and is how a user names an instant. Both are in Unix
// nanoseconds, and they are equal until the clock is set back. From there on, times keep the
// clock's pace and run ahead of it by an offset.
//
// A [Timeline] lists the places where the clock did not simply run on, with the offset after each.
// That gives the reading of every time, at no cost for each frame, and without a piece's body.
package timeline

import (
	"math"
	"slices"
	"time"
)

const (
	// jitter is how far a clock may go back and still count as standing still.
	jitter = int64(100 * time.Millisecond)
	// MinPause is the least advance of the clock that is noted, if the store did not see it pass.
	MinPause = int64(time.Minute)
	// longPause is one that is rare enough to change the offset.
	longPause = int64(30 * 24 * time.Hour)
	// A timeline is in every segment's header, so it is kept short.
	maxPauses, maxBreaks = 4, 32
)

// A Kind says what the clock did at a break.
type Kind string

// The kinds of break.
const (
	// At a Pause the clock went forward unseen. The store was closed, or the clock was set forward.
	Pause Kind = "pause"
	// At a Back the clock was set back.
	Back Kind = "back"
	// An Ahead is a pause that a later Back took back, so the clock was most likely wrong between the two.
	Ahead Kind = "ahead"
	// A Catchup is a pause that made up for an earlier Back, with the same meaning.
	Catchup Kind = "catchup"
)

// A Break lies between two times, and nothing happened between them.
type Break struct {
	Kind   Kind  `json:"kind"`
	Before int64 `json:"before"`
	After  int64 `json:"after"`
	// Offset is how far times are ahead of the clock, from After to the next break.
	Offset int64 `json:"offset,omitempty"`
	// Blur is how wrong Offset can be, since breaks that followed this one were forgotten.
	Blur int64 `json:"blur,omitempty"`
}

// A Timeline is in the order of its times, and is never changed. It is empty for a clock that has only run on.
type Timeline []Break

// offset returns the offset that holds after the first n breaks.
func (l Timeline) offset(n int) int64 {
	if n == 0 {
		return 0
	}
	return l[n-1].Offset
}

// passed returns the number of breaks before a time.
func (l Timeline) passed(t int64) int {
	n := len(l)
	for n > 0 && l[n-1].After > t {
		n--
	}
	return n
}

// Reading returns what the clock showed at a time. Zero, which is no time, stays zero.
func (l Timeline) Reading(t int64) int64 { return t - l.offset(l.passed(t)) }

// readings returns what the clock showed on both sides of a break.
func (l Timeline) readings(i int) (before, after int64) {
	return l[i].Before - l.offset(i), l[i].After - l[i].Offset
}

// size returns how far the clock went at a break, in either direction.
func (l Timeline) size(i int) int64 {
	before, after := l.readings(i)
	return max(after-before, before-after)
}

// lastBack returns the index of the last Back among the first n breaks, or -1.
func (l Timeline) lastBack(n int) int {
	for n--; n >= 0 && l[n].Kind != Back; n-- {
	}
	return n
}

// has reports whether there is a break of a kind.
func (l Timeline) has(kind Kind) bool {
	return slices.ContainsFunc(l, func(b Break) bool { return b.Kind == kind })
}

// Horizon returns the time that lies an age before now. The pauses on the way do not count,
// since any of them may be a clock that was set forward.
func (l Timeline) Horizon(now, age int64) int64 {
	for _, b := range slices.Backward(l[:l.passed(now)]) {
		if now-b.After >= age {
			break
		}
		age, now = age-(now-b.After), b.Before
	}
	return now - age
}

// A Clock gives out times.
type Clock struct {
	// Last is the last time that was given out, or 0.
	Last     int64
	Timeline Timeline
}

// Resume returns the clock that a stored time and timeline describe.
func Resume(t int64, l Timeline) Clock {
	if len(l) > 0 {
		t = max(t, l[len(l)-1].After)
	}
	return Clock{Last: t, Timeline: l}
}

// Newer returns the one of two states of a clock that knows more.
func Newer(a, b Clock) Clock {
	if b.Last > a.Last {
		return b
	}
	return a
}

// Reading returns what the clock showed at the last time.
func (c *Clock) Reading() int64 { return c.Timeline.Reading(c.Last) }

// Tick returns the next time, for a reading. Elapsed is how long the caller has run since the
// last tick, by a clock that cannot be set. The result says too whether the clock was set back.
func (c *Clock) Tick(reading int64, elapsed time.Duration) (t int64, setBack bool) {
	switch step := reading - c.Reading(); {
	case step < -jitter:
		c.back(reading, int64(elapsed))
		return c.Last, true
	case c.Last != 0 && step-int64(elapsed) >= MinPause:
		c.pause(reading, step)
	default:
		c.Last = max(c.Last+1, reading+c.Timeline.offset(len(c.Timeline)))
	}
	return c.Last, false
}

// Pass makes all later times higher than t. The next tick accounts for the difference.
func (c *Clock) Pass(t int64) { c.Last = max(c.Last, t) }

func (c *Clock) back(reading, elapsed int64) {
	l, step := slices.Clone(c.Timeline), c.Reading()-reading
	for i := len(l) - 1; i >= 0 && l[i].Kind == Pause; i-- {
		if l.size(i) >= step {
			l[i].Kind = Ahead
			break
		}
	}
	before := c.Last + elapsed // the clock may have run on for that long before it was set
	c.add(l, Break{Kind: Back, Before: before, After: before + 1, Offset: before + 1 - reading})
}

func (c *Clock) pause(reading, step int64) {
	l := c.Timeline
	b := Break{Kind: Pause, Before: c.Last, Offset: l.offset(len(l))}
	if i := l.lastBack(len(l)); i >= 0 && step >= l.size(i) && !l[l.lastBack(i)+1:i].has(Ahead) && !l[i:].has(Catchup) {
		b.Kind = Catchup
	}
	// Times return to the clock where they can, or a clock that is often wrong would use them up.
	if b.Kind == Catchup || reading > c.Last || step > longPause {
		b.Offset = max(0, c.Last+1-reading)
	}
	b.After = reading + b.Offset
	c.add(slices.Clone(l), b)
}

// add appends a break to a copy of the timeline, and keeps that short.
func (c *Clock) add(l Timeline, b Break) {
	c.Last, c.Timeline = b.After, append(l, b).withFewPauses().withFewBreaks()
}

// withFewPauses forgets, if there are too many, the pause that is shortest for its age.
func (l Timeline) withFewPauses() Timeline {
	pauses, least, leastWeight := 0, 0, math.Inf(1)
	for i, b := range l {
		if b.Kind != Pause || b.Offset != l.offset(i) {
			continue
		}
		pauses++
		if weight := float64(b.After-b.Before) / float64(l[len(l)-1].After-b.After+1); weight < leastWeight {
			least, leastWeight = i, weight
		}
	}
	if pauses <= maxPauses {
		return l
	}
	return l.without(least)
}

// withFewBreaks forgets, if there are too many, the break whose loss blurs the readings least.
// The first and the last stay, and so do those across which the clock was far off.
func (l Timeline) withFewBreaks() Timeline {
	if len(l) <= maxBreaks {
		return l
	}
	least := 1
	for i := 2; i < len(l)-1; i++ {
		if max(l.blurWithout(i), l.size(i)) < max(l.blurWithout(least), l.size(least)) {
			least = i
		}
	}
	return l.without(least)
}

// blurWithout returns the Blur of the break before the ith, if the ith were forgotten.
func (l Timeline) blurWithout(i int) int64 {
	change := l[i].Offset - l[i-1].Offset
	return max(l[i-1].Blur, l[i].Blur+max(change, -change))
}

func (l Timeline) without(i int) Timeline {
	if i > 0 {
		l[i-1].Blur = l.blurWithout(i)
	}
	return slices.Delete(l, i, i+1)
}
