package main

import (
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestADurationCanHaveDaysAndWeeks(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "1w": 7 * day, "1d12h": day + 12*time.Hour, "1.5d": day + 12*time.Hour, "2w 1d 1ms": 15*day + time.Millisecond,
		"": 0, "0": 0, "0d": 0, "7": 0, "1d0": 0, "-1d": 0, "1x": 0, "d": 0, "1..2d": 0, "99999w": 0, "15000w15000w": 0,
	} {
		var got timeToLive
		assert.Equal(t, got.Set(text) == nil, want != 0)
		assert.Equal(t, time.Duration(got), want)
	}
}

func TestAnInstantHasManyFormsButAlwaysAZone(t *testing.T) {
	for _, text := range []string{
		"2026-05-04T13:00:00Z", "2026-05-04t13:00:00z", "2026-05-04 13:00:00+00:00", "2026-05-04T13:00:00+0000", "2026-05-04 15:00:00+02",
		"2026-05-04 15:00 +0200", "2026-05-04 13:00:00 UTC", "2026-05-04 15:00:00.000 +0200 CEST", "2026-05-04T08:00:00,000-05:00",
		"Mon May  4 13:00:00 UTC 2026", "Mon, 04 May 2026 15:00:00 +0200", "Mon, 04 May 2026 13:00:00 GMT", "@1777899600",
	} {
		var at instant
		assert.Is(t, at.Set(text), nil)
		assert.Equal(t, at.String(), "2026-05-04T13:00:00Z")
	}
	for _, text := range []string{"", "2026-05-04", "2026-05-04 13:00:00", "2026-05-04 13:00:00 IST", "+10m", "0s", "yesterday"} {
		assert.Equal(t, new(instant).Set(text) != nil, true)
	}
}
