package timeline

import "math"

// An Occurrence is a place in a store's history where its clock may have shown some reading.
type Occurrence struct {
	// Time is the last that is not after it.
	Time int64
	// Skipped says that the clock most likely jumped over the reading there, and never showed it.
	Skipped bool
	// Blur is how far it can be from the right time.
	Blur int64
}

// Find returns the occurrences of a reading from the time begin on, in their order.
// After the last break the clock is taken to run on for ever.
func (l Timeline) Find(reading, begin int64) (found []Occurrence) {
	for i := l.passed(begin); ; i++ {
		var blur int64
		if i > 0 {
			blur = l[i-1].Blur
		}
		t := min(reading, math.MaxInt64-l.offset(i)) + l.offset(i)
		if t >= begin && (i == len(l) || t <= l[i].Before) {
			found = append(found, Occurrence{Time: t, Blur: blur})
		}
		if i == len(l) {
			return found
		}
		before, after := l.readings(i)
		if l[i].Kind == Back {
			after = l.catchupAfter(i) // a clock that is behind does not say when, up to there, it fell behind
		}
		if before < reading && reading < after {
			found = append(found, Occurrence{Time: l[i].Before, Skipped: l[i].Kind != Pause, Blur: blur})
		}
		begin = l[i].After
	}
}

// catchupAfter returns the reading at which the clock made up for a Back, or the lowest if it has not.
func (l Timeline) catchupAfter(back int) int64 {
	for i := back + 1; i < len(l) && l[i].Kind != Back; i++ {
		if l[i].Kind == Catchup {
			_, after := l.readings(i)
			return after
		}
	}
	return math.MinInt64
}

// A Span is two readings.
type Span struct{ From, To int64 }

// Spans returns the readings that the clock went through from one time to another.
func (l Timeline) Spans(from, to int64) (spans []Span) {
	for _, b := range l[l.passed(from):l.passed(to)] {
		if b.Kind != Pause {
			spans = append(spans, Span{l.Reading(min(from, b.Before)), l.Reading(b.Before)})
			from = b.After
		}
	}
	return append(spans, Span{l.Reading(from), l.Reading(to)})
}

// Jumps returns the readings on both sides of each place, after a time, where the clock was set.
func (l Timeline) Jumps(after int64) (jumps []Span) {
	for i := l.passed(after); i < len(l); i++ {
		if l[i].Kind != Pause {
			from, to := l.readings(i)
			jumps = append(jumps, Span{from, to})
		}
	}
	return jumps
}
