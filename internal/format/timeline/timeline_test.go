package timeline

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

const (
	minute = int64(time.Minute)
	hour   = 60 * minute
	year   = 365 * 24 * hour
	noon   = 56 * year
)

// session ticks every minute from one reading to another, as one opening of a store does, and returns the times.
func session(c *Clock, from, to int64) (times []int64) {
	for reading, elapsed := from, time.Duration(0); reading <= to; reading, elapsed = reading+minute, time.Minute {
		t, _ := c.Tick(reading, elapsed)
		times = append(times, t)
	}
	return times
}

func likely(c *Clock, reading int64) (times []int64) {
	for _, o := range c.Timeline.Find(reading, 1) {
		if !o.Skipped {
			times = append(times, o.Time)
		}
	}
	return times
}

func TestAClockThatRunsOnOrJittersNeedsNoTimeline(t *testing.T) {
	var c Clock
	times := session(&c, noon, noon+hour)
	assert.Equal(t, times[60], noon+hour)
	next, setBack := c.Tick(noon+hour-int64(time.Millisecond), 0)
	assert.Equal(t, next, noon+hour+1)
	assert.Equal(t, setBack, false)
	assert.Equal(t, len(c.Timeline), 0)
}

func TestInstantsOutsideAWrongStretchHaveOneLikelyTime(t *testing.T) {
	for _, errors := range [][]int64{{year}, {-50 * year}, {year, year}, {year, -50 * year, 2 * year, -50 * year}} {
		var c Clock
		right := map[int64]int64{}
		for i, wrongBy := range append(errors, 0) {
			start := noon + int64(i)*3*hour
			for j, time := range session(&c, start, start+hour) {
				right[start+int64(j)*minute] = time
			}
			if wrongBy != 0 {
				session(&c, start+2*hour+wrongBy, start+2*hour+wrongBy+minute)
			}
		}
		for reading, time := range right {
			assert.Equal(t, fmt.Sprint(likely(&c, reading)), fmt.Sprint([]int64{time}))
		}
	}
}

func TestAnHourThatCameTwiceHasTwoTimes(t *testing.T) {
	var c Clock
	first, second := session(&c, noon, noon+2*hour), session(&c, noon+hour, noon+3*hour)
	assert.Equal(t, fmt.Sprint(likely(&c, noon+30*minute)), fmt.Sprint(first[30:31]))
	assert.Equal(t, fmt.Sprint(likely(&c, noon+90*minute)), fmt.Sprint([]int64{first[90], second[30]}))
	assert.Equal(t, fmt.Sprint(likely(&c, noon+150*minute)), fmt.Sprint(second[90:91]))
	assert.Equal(t, fmt.Sprint(c.Timeline.Spans(first[0], c.Last)), fmt.Sprint([]Span{{noon, noon + 2*hour}, {noon + hour, noon + 3*hour}}))
}

func TestWritesUnderAClockThatWasBehindMayComeBeforeOrAfterAnInstant(t *testing.T) {
	var c Clock
	before, wrong := session(&c, noon, noon), session(&c, year, year)
	session(&c, noon+hour, noon+hour)
	want := []Occurrence{{Time: before[0], Skipped: true}, {Time: wrong[0], Skipped: true}}
	assert.Equal(t, slices.Equal(c.Timeline.Find(noon+minute, 1), want), true)
}

func TestAClockThatIsSetForwardBringsTheHorizonNoNearer(t *testing.T) {
	var c Clock
	session(&c, noon, noon+2*hour)
	session(&c, noon+year, noon+year+10*minute)
	assert.Equal(t, c.Timeline.Horizon(c.Last, hour), noon+70*minute)
	session(&c, noon+3*hour, noon+3*hour+10*minute)
	assert.Equal(t, c.Timeline.Horizon(c.Last, hour), noon+80*minute)
	times := session(&c, noon+3*hour+11*minute, noon+5*hour)
	assert.Equal(t, c.Timeline.Horizon(c.Last, hour), times[len(times)-61])
}

func TestUnderAnyClockTimesRiseAndTheTimelineStaysShortAndHonest(t *testing.T) {
	for seed := range uint64(20) {
		var c Clock
		random, readings := rand.New(rand.NewPCG(seed, 0)), map[int64]int64{}
		for i := range int64(200) {
			wrongBy := []int64{0, 0, 0, -5 * minute, -hour, hour, 40 * year, -55 * year}[random.IntN(8)]
			start, last := noon+i*10*minute+wrongBy, c.Last
			for j, time := range session(&c, start, start+2*minute) {
				assert.Equal(t, time > last, true)
				readings[time], last = start+int64(j)*minute, time
			}
		}
		assert.Equal(t, len(c.Timeline) <= maxBreaks && c.Last < 200*year, true)
		for time, reading := range readings {
			var blur int64
			if n := c.Timeline.passed(time); n > 0 {
				blur = c.Timeline[n-1].Blur
			}
			off := c.Timeline.Reading(time) - reading
			assert.Equal(t, max(off, -off) <= blur+jitter, true)
		}
	}
}
