package changelog

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// spoolCap bounds the spool's files together.
const spoolCap = 1 << 30

var errNoFolder = errors.New("a store whose home is on a server spools only in memory")

// SpoolConfig says where a spool keeps its files.
type SpoolConfig struct {
	Store manifest.ID
	// Folder takes the files, and Room grants the room for them. Folder may be nil.
	Folder disk.Folder
	Room   Room
	// RunSize is about how many bytes of frames make one file, or one answer of Next.
	RunSize int64
}

// A Spool holds the frames that a reader has not taken yet: the older in files, and the newer in
// the log. A file that was taken is kept until it is released, in case the reader loses what
// it took. It is safe for concurrent use.
type Spool struct {
	config SpoolConfig
	log    *Log

	mu             sync.Mutex // held while frames are filed, read or dropped
	waiting, taken fileList
}

// NewSpool returns the spool of a log. Load comes before its other calls.
func NewSpool(log *Log, config SpoolConfig) *Spool { return &Spool{config: config, log: log} }

// Load finds the files of an earlier opening. The log has the journal's frames by now,
// and gives up those that are in files, which know their true times.
func (s *Spool) Load() error {
	files, err := keepFiles(s.config.Folder, s.log.End().Frames)
	for _, f := range files {
		if first := s.log.Recent().From; f.From <= first && first < f.To {
			if _, err := readFile(s.config.Folder, f); err == nil {
				s.log.forget(f.To)
			}
		}
	}
	s.waiting.set(files)
	return err
}

// Meet makes the log's times follow a clock that the reader knows, which is further than the
// manifest's after a crash. Stamps are the times from [Log.Stamp] that the reader still holds.
// They change along with those of the frames.
func (s *Spool) Meet(known timeline.Clock, stamps []*int64) { s.log.meet(known, stamps, s.HasFiles()) }

// HasFolder reports whether the spool can have files at all.
func (s *Spool) HasFolder() bool { return s.config.Folder != nil }

// HasFiles reports whether any file waits for the reader.
func (s *Spool) HasFiles() bool { return len(s.waiting.get()) > 0 }

// Pending describes all that waits for the reader.
func (s *Spool) Pending() Span {
	all := s.log.Recent()
	for _, f := range slices.Backward(s.waiting.get()) {
		all.From, all.Oldest = f.From, f.Oldest
		all.Size += f.Size
	}
	return all
}

// Fits reports whether the files may grow by a size.
func (s *Spool) Fits(size int64) bool {
	if !s.HasFolder() {
		return false
	}
	used := s.waiting.size() + s.taken.size()
	return used+size <= min(spoolCap, (used+s.config.Room.Spare())/2)
}

// File moves the log's frames, up to a count at least, to durable files. Those that it cannot move stay in the log.
func (s *Spool) File(through uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.log.Recent().From < through {
		if err := s.fileFront(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Spool) fileFront() error {
	if !s.HasFolder() {
		return errNoFolder
	}
	run := s.log.front(s.config.RunSize)
	f := Span{From: run.From.Frames, To: run.End(), Oldest: run.Frames[0].Time}
	for _, frame := range run.Frames {
		f.Size += sizeOf(frame)
	}
	fits := s.Fits(f.Size)
	if !fits && s.CanRelease(math.MaxUint64) { // the reader has those, and lacks this
		s.release(math.MaxUint64)
		fits = s.Fits(f.Size)
	}
	if !fits {
		return fmt.Errorf("the spool has %d MiB, and may take 1 GiB or half of the room that its disk can spare", s.waiting.size()>>20)
	}
	segment := archivefile.NewSegment(s.config.Store, run)
	data, err := segment.Encode(f.name(), archivefile.Stored)
	if err != nil {
		return err
	}
	written, err := s.config.Room.Take(int64(len(data)))
	if err != nil {
		return err
	}
	defer written()
	if err := disk.Replace(s.config.Folder, f.name(), bytes.NewReader(data)); err != nil {
		_ = s.config.Folder.Remove(f.name() + disk.TempSuffix) // or else the next opening does
		return err
	}
	s.waiting.add(f)
	s.log.forget(f.To)
	return nil
}

// Exceeds reports whether the frames in memory take more than some times a limit. The largest
// frame is added to the limit, so that no single one can exceed it.
func (s *Spool) Exceeds(limit, times int64) bool {
	share := s.log.Recent().Size / times
	return share > limit && share > limit+s.log.largest()
}

// DropRecent gives up the frames in memory, which leaves the reader a gap. The files stay.
func (s *Spool) DropRecent() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log.forget(math.MaxUint64)
}

// Next returns the oldest run after a position that the reader has come to. If it does not begin
// at that position, the frames between are lost.
func (s *Spool) Next(after manifest.Mark) (archivefile.Run, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advance(after.Frames)
	for s.HasFiles() {
		run, err := readFile(s.config.Folder, s.waiting.get()[0])
		if isLost(err) {
			s.remove(s.waiting.pop())
			continue
		}
		if rest, ok := run.Since(after); err == nil && ok {
			return rest, nil
		}
		return run, err
	}
	return s.log.front(s.config.RunSize), nil
}

// Advance notes that the reader needs no frame up to a count. Their files are kept.
func (s *Spool) Advance(through uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advance(through)
}

func (s *Spool) advance(through uint64) {
	for s.waiting.firstEndsBy(through) {
		s.taken.add(s.waiting.pop())
	}
	s.log.forget(through)
}

// Rewind makes the files that were taken wait for the reader again.
func (s *Spool) Rewind() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting.set(slices.Concat(s.taken.get(), s.waiting.get()))
	s.taken.set(nil)
}

// CanRelease reports whether a release up to a count would remove a file.
func (s *Spool) CanRelease(through uint64) bool { return s.taken.firstEndsBy(through) }

// Release removes the files that were taken, up to a count.
func (s *Spool) Release(through uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.release(through)
}

func (s *Spool) release(through uint64) {
	for s.CanRelease(through) {
		s.remove(s.taken.pop())
	}
}

func (s *Spool) remove(f Span) {
	_ = s.config.Folder.Remove(f.name()) // the next opening finds that it is not needed
}

// A History says how a position relates to the store's own.
type History int

const (
	// Shared means that the store has been at that position.
	Shared History = iota
	// Forgotten means that the spool does not reach back far enough to tell.
	Forgotten
	// Diverged means that the store has never been there.
	Diverged
)

// Compare looks for a position among the frames that wait.
func (s *Spool) Compare(mark manifest.Mark) (History, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	run := s.log.front(math.MaxInt64)
	for _, f := range s.waiting.get() {
		if mark.Frames < run.From.Frames && f.From <= mark.Frames && mark.Frames <= f.To {
			if filed, err := readFile(s.config.Folder, f); err == nil {
				run = filed
			} else if !isLost(err) {
				return 0, err
			}
		}
	}
	if mark.Frames < run.From.Frames {
		return Forgotten, nil
	}
	if _, ok := run.Since(mark); !ok {
		return Diverged, nil
	}
	return Shared, nil
}
