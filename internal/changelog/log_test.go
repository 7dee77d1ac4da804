package changelog

import (
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/format/timeline"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAReplayGivesTheSamePositions(t *testing.T) {
	live, replayed, frame := newLog(5, start), newLog(5, start), []byte("a")
	live.Appended(frame)
	frame[0] = 'b' // the journal uses its buffer again
	live.Rotated()
	live.Appended(nil)
	live.Appended(frame)
	replayed.Replayed(5, []byte("a"), time.Now())
	replayed.Replayed(6, []byte("b"), time.Now())
	for _, log := range []*Log{live, replayed} {
		assert.Equal(t, log.EndOf(4), start)
		assert.Equal(t, log.EndOf(5), start.After([]byte("a")))
		assert.Equal(t, log.EndOf(6), log.EndOf(5).After([]byte("b")))
		assert.Equal(t, string(log.front(1).Frames[0].Payload), "a")
	}
}

func TestWritersNeverWaitForAReader(t *testing.T) {
	log := newLog(1, start)
	every, crowded := log.Notify(0), log.Notify(1000)
	for range 3 {
		log.Appended([]byte("small"))
	}
	assert.Equal(t, [2]int{len(every), len(crowded)}, [2]int{1, 0})
	log.Appended(make([]byte, 1000))
	assert.Equal(t, len(crowded), 1)
}

func TestTimesFollowThoseThatAReaderKnows(t *testing.T) {
	log := newLog(1, start)
	log.Appended([]byte("a"))
	stamp, known := log.Stamp().Time, time.Now().Add(time.Hour).UnixNano()
	NewSpool(log, SpoolConfig{}).Meet(timeline.Clock{Last: known}, []*int64{&stamp})
	frame := log.Recent().Oldest
	assert.Equal(t, known < frame && frame < stamp && stamp < log.Stamp().Time, true)
}
