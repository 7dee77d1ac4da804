package archive

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// frameOverhead is what a frame takes in memory beside its payload.
const frameOverhead = 64

// A tail is the newest part of a store's history, in memory. It gives each frame its mark and
// its time. It is safe for concurrent use, and does no I/O, since writers wait for it.
type tail struct {
	mu    sync.Mutex
	run   archivefile.Run
	marks []manifest.Mark // after each frame of the run
	size  int64
	end   manifest.Mark
	clock clock
	// shape is the store's, and shapes are those that wait to be shipped.
	shape  backupfile.Header
	shapes []archivefile.Shape
	// epoch is the journal's, and ends has the marks at the end of some before it.
	epoch uint64
	ends  map[uint64]manifest.Mark
}

// newTail returns an empty tail at the start of an epoch.
func newTail(epoch uint64, at manifest.Mark, clock clock) *tail {
	return &tail{run: archivefile.Run{From: at}, end: at, clock: clock, epoch: epoch, ends: map[uint64]manifest.Mark{epoch - 1: at}}
}

// add keeps the next frame, and returns the tail's size.
func (t *tail) add(payload []byte) int64 { return t.addAt(payload, t.clock.tick) }

// replay is add for a frame of an earlier opening.
func (t *tail) replay(payload []byte, written time.Time) {
	t.addAt(payload, func() int64 { return t.clock.tickReplayed(written.UnixNano()) })
}

func (t *tail) addAt(payload []byte, tick func() int64) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(payload) > 0 {
		t.end = t.end.After(payload)
		t.run.Frames = append(t.run.Frames, archivefile.Frame{Epoch: t.epoch, Time: tick(), Payload: payload})
		t.marks, t.size = append(t.marks, t.end), t.size+int64(len(payload))+frameOverhead
	}
	return t.size
}

// rotate ends the epoch.
func (t *tail) rotate() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ends[t.epoch] = t.end
	t.epoch++
	maps.DeleteFunc(t.ends, func(epoch uint64, _ manifest.Mark) bool { return epoch+3 < t.epoch })
}

// endOf returns the mark at the end of an epoch. For one that is long dead it returns a
// later mark, and for one that has not ended, the present one.
func (t *tail) endOf(epoch uint64) manifest.Mark {
	t.mu.Lock()
	defer t.mu.Unlock()
	mark := t.end
	for ended, at := range t.ends {
		if ended >= epoch && at.Frames < mark.Frames {
			mark = at
		}
	}
	return mark
}

// stamp returns the present mark, a time after its frame and before the next, and the timeline up to there.
func (t *tail) stamp() (manifest.Mark, int64, timeline.Timeline) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.clock.tick()
	return t.end, now, t.clock.Timeline
}

// lastTime returns the last time that was given out, and the timeline up to there.
func (t *tail) lastTime() (int64, timeline.Timeline) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.clock.Last, t.clock.Timeline
}

// horizon returns the time that is an age ago, or an earlier one if the clock may have been set forward since.
func (t *tail) horizon(age int64) int64 {
	_, now, line := t.stamp()
	return line.Horizon(now, age)
}

// meet makes the tail's times follow those in the archive, which knows more than the manifest
// after a crash. If some are fixed, as in the spool's files, only those to come are changed.
func (t *tail) meet(archived timeline.Clock, fixed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	met := t.clock.met
	t.clock.met = true
	if met || fixed || archived.Last <= t.clock.stored {
		t.clock.Pass(archived.Last)
		return
	}
	var held []*int64
	for i := range t.run.Frames {
		held = append(held, &t.run.Frames[i].Time)
	}
	for i := range t.shapes {
		held = append(held, &t.shapes[i].Time)
	}
	t.clock.rebase(archived, held)
}

// A span describes frames that wait to be shipped.
type span struct {
	from, to uint64 // counts of frames
	size     int64
	oldest   int64 // the time of the first
}

func (t *tail) span() span {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := span{from: t.run.From.Frames, to: t.end.Frames, size: t.size}
	if len(t.run.Frames) > 0 {
		s.oldest = t.run.Frames[0].Time
	}
	return s
}

// largest returns the size of the largest frame.
func (t *tail) largest() (size int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.run.Frames {
		size = max(size, int64(len(f.Payload))+frameOverhead)
	}
	return size
}

// front returns the oldest frames: as many as reach a size, or all.
func (t *tail) front(size int64) archivefile.Run {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := 0
	for ; n < len(t.run.Frames) && size > 0; n++ {
		size -= int64(len(t.run.Frames[n].Payload)) + frameOverhead
	}
	return archivefile.Run{From: t.run.From, Frames: slices.Clone(t.run.Frames[:n])}
}

// drop forgets the frames up to a count.
func (t *tail) drop(through uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if through = min(through, t.end.Frames); through <= t.run.From.Frames {
		return
	}
	n := through - t.run.From.Frames
	for _, f := range t.run.Frames[:n] {
		t.size -= int64(len(f.Payload)) + frameOverhead
	}
	clear(t.run.Frames[:n])
	t.run, t.marks = archivefile.Run{From: t.marks[n-1], Frames: t.run.Frames[n:]}, t.marks[n:]
}
