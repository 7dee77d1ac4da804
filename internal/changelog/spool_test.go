package changelog

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

var start = manifest.Mark{Sum: 1}

func newLog(epoch uint64, at manifest.Mark) *Log {
	return New(Config{Epoch: epoch, Start: at, Now: time.Now, Logger: slog.New(slog.DiscardHandler)})
}

// A smallDisk has 10,000 bytes to spare for one spool.
type smallDisk struct{ spool *Spool }

func (d *smallDisk) Spare() int64             { return 10_000 - d.spool.waiting.size() - d.spool.taken.size() }
func (*smallDisk) Take(int64) (func(), error) { return func() {}, nil }

func newSpool(t *testing.T, log *Log, dir string) *Spool {
	room := &smallDisk{}
	room.spool = NewSpool(log, SpoolConfig{Folder: disk.Dir(dir), Room: room, RunSize: 1000})
	assert.Is(t, room.spool.Load(), nil)
	return room.spool
}

// fill appends frames that each make one file, and files them.
func fill(s *Spool, frames int) error {
	for range frames {
		s.log.Appended(make([]byte, 1000))
	}
	return s.File(s.log.End().Frames)
}

func countFiles(t *testing.T, dir string) int { return len(assert.Must(os.ReadDir(dir))(t)) }

func TestASpoolTakesHalfOfItsDiskAndShowsWhatWasDropped(t *testing.T) {
	dir := t.TempDir()
	s := newSpool(t, newLog(1, start), dir)
	assert.Is(t, fill(s, 4), nil)
	assert.Says(t, fill(s, 3), "half of the room")
	assert.Equal(t, s.Pending().To-s.Pending().From, 7)
	assert.Equal(t, s.Exceeds(3000, 1), false) // the largest frame does not count
	assert.Equal(t, s.Exceeds(2000, 1), true)
	assert.Equal(t, s.Exceeds(2000, 4), false)

	s.DropRecent()
	at := start
	for range 4 {
		run := assert.Must(s.Next(at))(t)
		assert.Equal(t, run.From, at)
		at = at.After(run.Frames[0].Payload)
	}
	assert.Equal(t, assert.Must(s.Next(at))(t).From, s.log.End())
	assert.Equal(t, assert.Must(s.Compare(start))(t), Forgotten)
	assert.Equal(t, assert.Must(s.Compare(manifest.Mark{Frames: 7}))(t), Diverged)
}

func TestAFileThatWasTakenServesAgainUntilItIsReleased(t *testing.T) {
	dir := t.TempDir()
	s := newSpool(t, newLog(1, start), dir)
	assert.Is(t, fill(s, 3), nil)
	s.Advance(2)
	assert.Equal(t, s.Pending().From, 2)
	s.Rewind()
	assert.Equal(t, assert.Must(s.Compare(start))(t), Shared)
	s.Advance(2)
	s.Release(3)
	assert.Equal(t, countFiles(t, dir), 1)
}

func TestAReopenedSpoolHasEachFrameOnceWithItsTrueTime(t *testing.T) {
	dir := t.TempDir()
	first := newSpool(t, newLog(1, start), dir)
	assert.Is(t, fill(first, 3), nil)
	unfinished := Span{From: 3, To: 4}.name() + disk.TempSuffix
	assert.Is(t, os.WriteFile(filepath.Join(dir, unfinished), nil, 0o600), nil)

	log := newLog(1, start)
	for range 2 { // the journal lacks the third, so that file is of another history
		log.Replayed(1, make([]byte, 1000), time.Now().Add(time.Hour))
	}
	second := newSpool(t, log, dir)
	assert.Equal(t, second.Pending(), Span{To: 2, Size: 2 * (1000 + frameOverhead), Oldest: first.Pending().Oldest})
	assert.Equal(t, countFiles(t, dir), 2)
	assert.Is(t, RemoveSpool(disk.Dir(dir)), nil)
	assert.Equal(t, countFiles(t, dir), 0)
}

func TestADamagedFileIsAGapAndNoMore(t *testing.T) {
	dir := t.TempDir()
	s := newSpool(t, newLog(1, start), dir)
	assert.Is(t, fill(s, 2), nil)
	assert.Is(t, os.Truncate(filepath.Join(dir, s.waiting.get()[0].name()), 500), nil)
	assert.Equal(t, assert.Must(s.Next(start))(t).From.Frames, 1)
}
