// Package changelog numbers a store's frames, and keeps them until their readers have them.
//
//	journal ──► Log (memory) ──► Spool (files) ──► the archive
//
// A frame is what one append to the journal holds. Its position is a [manifest.Mark]: the count
// of all frames so far, with their running sum. Two copies of a store that went different ways
// therefore share no later position. Each frame also gets a time, which only rises (clock.go).
//
// The [Log] is the write path's tap. It copies each synced frame to memory and wakes its readers,
// and that is all that a writer waits for.
//
// A reader remembers the position that it has come to, waits on a channel from [Log.Notify], and
// asks for the frames that follow. The [Spool] serves a reader that must miss none, also across a
// crash. It moves frames to files before the journal gives them up, and it alone lets the log
// forget them. A reader that may be told that it has fallen behind needs only the log.
package changelog

import (
	"bytes"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

const (
	// frameOverhead is what a frame takes in memory beside its payload.
	frameOverhead = 64
	// knownEpochs is how many ended epochs the log remembers the last position of.
	knownEpochs = 3
)

// Config says where a log begins.
type Config struct {
	// Epoch is the journal's oldest live one, and Start the position at which it begins.
	Epoch uint64
	Start manifest.Mark
	// Clock is as the manifest has it, and Now reads the store's clock.
	Clock  timeline.Clock
	Now    func() time.Time
	Logger *slog.Logger
}

// A Log is the newest part of a store's history, in memory. It is safe for
// concurrent use, and does no I/O, since writers wait for it.
type Log struct {
	mu sync.Mutex
	// recent has the frames, and marks the position after each of them.
	recent archivefile.Run
	marks  []manifest.Mark
	// size is what the recent frames take in memory.
	size  int64
	end   manifest.Mark
	clock clock
	// epoch is the journal's, and epochEnds has the last position of some before it.
	epoch     uint64
	epochEnds map[uint64]manifest.Mark
	listeners []listener
}

// A listener is woken by each frame that leaves the log above a size.
type listener struct {
	above int64
	wake  chan struct{}
}

// New returns an empty log.
func New(config Config) *Log {
	return &Log{
		recent:    archivefile.Run{From: config.Start},
		end:       config.Start,
		clock:     clock{Clock: config.Clock, now: config.Now, logger: config.Logger, stored: config.Clock.Last},
		epoch:     config.Epoch,
		epochEnds: map[uint64]manifest.Mark{config.Epoch - 1: config.Start},
	}
}

// Notify returns a channel that gets a signal when a frame comes and the log then holds more
// than some bytes. Signals that nobody has taken yet count as one.
func (l *Log) Notify(above int64) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	wake := make(chan struct{}, 1)
	l.listeners = append(l.listeners, listener{above, wake})
	return wake
}

// Appended takes a copy of a frame that the journal has made durable.
func (l *Log) Appended(payload []byte) { l.add(bytes.Clone(payload), l.clock.tick) }

// Replayed takes a frame that the journal held at the opening, and keeps its bytes. The journal
// has no times, so written is the earliest instant by which it is known to have been there.
// These calls come before all others.
func (l *Log) Replayed(epoch uint64, payload []byte, written time.Time) {
	if epoch > l.epoch {
		l.Rotated()
	}
	l.add(payload, func() int64 { return l.clock.tickReplayed(written.UnixNano()) })
}

func (l *Log) add(payload []byte, tick func() int64) {
	if len(payload) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	frame := archivefile.Frame{Epoch: l.epoch, Time: tick(), Payload: payload}
	l.end = l.end.After(payload)
	l.recent.Frames = append(l.recent.Frames, frame)
	l.marks = append(l.marks, l.end)
	l.size += sizeOf(frame)
	for _, listener := range l.listeners {
		if l.size > listener.above {
			select {
			case listener.wake <- struct{}{}:
			default:
			}
		}
	}
}

func sizeOf(f archivefile.Frame) int64 { return int64(len(f.Payload)) + frameOverhead }

// Rotated notes that the journal has begun its next epoch.
func (l *Log) Rotated() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.epochEnds[l.epoch] = l.end
	l.epoch++
	maps.DeleteFunc(l.epochEnds, func(epoch uint64, _ manifest.Mark) bool { return epoch+knownEpochs < l.epoch })
}

// End returns the position after the newest frame.
func (l *Log) End() manifest.Mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.end
}

// EndOf returns the position at the end of an epoch. For one that is long dead it returns a
// later position, and for one that has not ended, the present one.
func (l *Log) EndOf(epoch uint64) manifest.Mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	mark := l.end
	for ended, at := range l.epochEnds {
		if ended >= epoch && at.Frames < mark.Frames {
			mark = at
		}
	}
	return mark
}

// A Span describes frames that follow one another.
type Span struct {
	// From and To are the counts of frames before and after them.
	From, To uint64
	Size     int64
	// Oldest is the time of the first, or 0 if there is none.
	Oldest int64
}

// Recent describes the frames in memory.
func (l *Log) Recent() Span {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := Span{From: l.recent.From.Frames, To: l.end.Frames, Size: l.size}
	if len(l.recent.Frames) > 0 {
		s.Oldest = l.recent.Frames[0].Time
	}
	return s
}

// largest returns the size of the largest frame.
func (l *Log) largest() (size int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.recent.Frames {
		size = max(size, sizeOf(f))
	}
	return size
}

// front returns the oldest frames: as many as reach a size, or all.
func (l *Log) front(size int64) archivefile.Run {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := 0
	for ; n < len(l.recent.Frames) && size > 0; n++ {
		size -= sizeOf(l.recent.Frames[n])
	}
	return archivefile.Run{From: l.recent.From, Frames: slices.Clone(l.recent.Frames[:n])}
}

// forget drops the frames up to a count.
func (l *Log) forget(through uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	through = min(through, l.end.Frames)
	if through <= l.recent.From.Frames {
		return
	}
	n := through - l.recent.From.Frames
	for _, f := range l.recent.Frames[:n] {
		l.size -= sizeOf(f)
	}
	clear(l.recent.Frames[:n])
	l.recent = archivefile.Run{From: l.marks[n-1], Frames: l.recent.Frames[n:]}
	l.marks = l.marks[n:]
}
