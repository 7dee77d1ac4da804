package main

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/ringshard/ringshard/store"
)

var (
	durationTerm = regexp.MustCompile(`^([0-9.]+) ?([a-zµμ]+) ?`)
	// longUnits are those that package time lacks, in hours.
	longUnits = map[string]time.Duration{"d": 24, "w": 7 * 24}
)

// parseDuration is time.ParseDuration with days and weeks, and with nothing below zero.
func parseDuration(text string) (total time.Duration, ok bool) {
	for rest := strings.TrimPrefix(text, "+"); rest != "" && rest != "0"; {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return 0, false
		}
		number, unit, factor := term[1], term[2], time.Duration(1)
		if hours, long := longUnits[unit]; long {
			unit, factor = "h", hours
		}
		d, err := time.ParseDuration(number + unit)
		if rest = rest[len(term[0]):]; err != nil || d > (math.MaxInt64-total)/factor || rest == "0" {
			return 0, false
		}
		total += d * factor
	}
	return total, text != "" && text != "+"
}

// A timeToLive is a flag above zero, such as 90s, 1h30m, 1d12h or 2w.
type timeToLive time.Duration

func (t *timeToLive) Set(text string) error {
	d, ok := parseDuration(text)
	if !ok || d == 0 {
		return errors.New("give a time above zero, such as 90s, 12h, 1d12h or 2w")
	}
	*t = timeToLive(d)
	return nil
}

func (t *timeToLive) String() string { return strconv.FormatInt(int64(*t), 10) }
func (*timeToLive) Type() string     { return "time" }

// A timeLimit is a timeToLive that can be 0, for none.
type timeLimit struct{ timeToLive }

func (t *timeLimit) Set(text string) error {
	d, ok := parseDuration(text)
	if !ok {
		return errors.New("give a time that is not below zero, such as 30m or 1d12h, or 0 for no limit")
	}
	t.timeToLive = timeToLive(d)
	return nil
}

// A retention is a timeToLive that can be "all".
type retention time.Duration

func (r *retention) Set(text string) error {
	if text == "all" || text == "forever" || text == "off" {
		*r = retention(store.RetainAll)
	} else if err := (*timeToLive)(r).Set(text); err != nil {
		return errors.New(err.Error() + `, or "all" to keep everything`)
	}
	return nil
}

func (r *retention) String() string { return (*timeToLive)(r).String() }
func (*retention) Type() string     { return "time" }

// An instant is a flag such as 2026-05-04T13:00:00Z, or 10m for that long ago.
type instant struct{ time.Time }

func (i *instant) Set(text string) error {
	text = strings.TrimSpace(text)
	if ago, ok := parseDuration(strings.TrimSuffix(strings.TrimPrefix(text, "-"), " ago")); ok && ago > 0 && text[0] != '+' {
		i.Time = time.Now().Add(-ago)
		return nil
	}
	if i.Time = parseInstant(text); i.IsZero() {
		return errors.New("give a time with its zone, such as 2026-05-04T13:00:00Z or '2026-05-04 15:00 +0200', or how long ago, such as 10m")
	}
	return nil
}

// parseInstant reads the forms that logs, databases and date(1) print, or returns zero. The zone must
// be UTC or a number: a local time may be another machine's, and a name such as IST has several meanings.
func parseInstant(text string) time.Time {
	if seconds, unix := strings.CutPrefix(text, "@"); unix {
		if since, ok := parseDuration(seconds + "s"); ok {
			return time.Unix(0, int64(since))
		}
	}
	layouts := []string{time.RFC1123Z, "Mon Jan _2 15:04:05 2006 -0700", "Mon Jan _2 15:04:05 UTC 2006", "Mon, 02 Jan 2006 15:04:05 GMT"}
	for _, clock := range []string{"T15:04:05", " 15:04:05", "T15:04", " 15:04"} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07", "UTC", "GMT"} {
			layouts = append(layouts, time.DateOnly+clock+zone, time.DateOnly+clock+" "+zone)
		}
	}
	// Go prints the zone's name after its number.
	if words := strings.Fields(text); len(words) == 4 {
		text = strings.Join(words[:3], " ")
	}
	for _, layout := range layouts {
		for _, text := range []string{text, strings.ToUpper(text)} {
			if t, err := time.Parse(layout, text); err == nil {
				return t
			}
		}
	}
	return time.Time{}
}

func (i *instant) String() string {
	if i.IsZero() {
		return ""
	}
	return exactly(i.Time)
}

func (*instant) Type() string { return "time" }

// exactly writes a time as --at reads it.
func exactly(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }
