package archive

import (
	"testing"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestWhatPassesForAStoresArchive(t *testing.T) {
	at := func(number, frames uint64) head {
		h := head{number: number, sound: number > 0}
		h.To.Frames = frames
		return h
	}
	reach := manifest.Reach{Segment: 5, Frames: 50}
	used, moved, ofFormat2 := expectation{reach: reach}, expectation{fresh: true, reach: reach}, expectation{}
	for name, c := range map[string]struct {
		expected expectation
		found    head
		bases    int
		want     error
	}{
		"as noted":                        {used, at(5, 50), 1, nil},
		"further than noted":              {used, at(9, 90), 1, nil},
		"with its last segment damaged":   {used, head{number: 5}, 1, nil},
		"empty":                           {used, at(0, 0), 0, ErrAway},
		"without a base":                  {used, at(5, 50), 0, ErrAway},
		"a segment short":                 {used, at(4, 50), 1, ErrAway},
		"a longer log of older writes":    {used, at(9, 40), 1, ErrAway},
		"empty, at a new location":        {moved, at(0, 0), 0, nil},
		"begun at a new location":         {moved, at(1, 50), 1, nil},
		"older, at a new location":        {moved, at(4, 40), 1, ErrAway},
		"empty, with no reach noted":      {ofFormat2, at(0, 0), 0, ErrAway},
		"only a log, with no reach noted": {ofFormat2, at(1, 0), 0, nil},
	} {
		t.Run(name, func(t *testing.T) { assert.Is(t, c.expected.check(end{head: c.found, bases: c.bases}, nil), c.want) })
	}
}
