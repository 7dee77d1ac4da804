package archive

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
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
	clock int64 // the last time that was given out
	// epoch is the journal's, and ends has the marks at the end of some before it.
	epoch uint64
	ends  map[uint64]manifest.Mark
}

// newTail returns an empty tail at the start of an epoch.
func newTail(epoch uint64, at manifest.Mark, clock int64) *tail {
	return &tail{run: archivefile.Run{From: at}, end: at, clock: clock, epoch: epoch, ends: map[uint64]manifest.Mark{epoch - 1: at}}
}

// add keeps the next frame, and returns the tail's size.
func (t *tail) add(payload []byte, now time.Time) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(payload) > 0 {
		t.end, t.clock = t.end.After(payload), max(t.clock+1, now.UnixNano())
		t.run.Frames = append(t.run.Frames, archivefile.Frame{Epoch: t.epoch, Time: t.clock, Payload: payload})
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

// stamp returns the present mark, and an instant after its frame and before the next.
func (t *tail) stamp(now time.Time) (manifest.Mark, int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clock = max(t.clock+1, now.UnixNano())
	return t.end, t.clock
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
