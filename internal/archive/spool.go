package archive

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	spoolPrefix = "spool-"
	spoolName   = spoolPrefix + "%d-%d-%d-%d"
	// spoolCap bounds the spool's files together.
	spoolCap = 1 << 30
	// burst is how many times its usual limit the tail may hold for an archive that keeps up.
	burst = 4
)

var errNoFolder = errors.New("a store whose home is on a server spools only in memory")

func (s span) name() string { return fmt.Sprintf(spoolName, s.from, s.to, s.size, s.oldest) }

// A spool holds the frames that are not shipped yet: the older in files, and the newer in
// its tail. A file that has been shipped is kept until it is released, in case that archive
// turns out not to be the one that lasts. It is safe for concurrent use.
type spool struct {
	*tail
	store  manifest.ID
	folder disk.Folder // nil if there is none
	room   Room
	// piece is the size of a run, and inMemory what the tail keeps when no file takes it.
	piece, inMemory int64

	filing sync.Mutex // held while frames are filed, read or dropped
	// files are still to be shipped, and kept have been. Both can be read without the lock.
	files, kept fileList
}

// A fileList has spool files, oldest first. It is replaced, never changed.
type fileList struct{ list atomic.Pointer[[]span] }

func (l *fileList) get() []span {
	if files := l.list.Load(); files != nil {
		return *files
	}
	return nil
}

func (l *fileList) set(files []span) { l.list.Store(&files) }
func (l *fileList) add(f span)       { l.set(append(slices.Clip(l.get()), f)) }

func (l *fileList) size() (size int64) {
	for _, f := range l.get() {
		size += f.size
	}
	return size
}

func (s *spool) filed() []span { return s.files.get() }

// parseSpoolName undoes span.name, also for a file that was never finished.
func parseSpoolName(name string) (f span, ok bool) {
	_, err := fmt.Sscanf(name, spoolName, &f.from, &f.to, &f.size, &f.oldest)
	return f, err == nil && strings.TrimSuffix(name, disk.TempSuffix) == f.name()
}

// spoolFiles returns the spool's files in a store's folder, which may be nil.
func spoolFiles(folder disk.Folder) (files []span, err error) {
	if folder == nil {
		return nil, nil
	}
	names, err := folder.List()
	for _, name := range names {
		if f, ok := parseSpoolName(name); ok && name == f.name() {
			files = append(files, f)
		}
	}
	return files, err
}

// HasSpool reports whether a store's folder, which may be nil, holds writes that wait for its archive.
func HasSpool(folder disk.Folder) (bool, error) {
	files, err := spoolFiles(folder)
	return len(files) > 0, err
}

// load finds the files of an earlier opening. The tail has the journal's frames by now,
// and gives up those that are in files, which know their true times.
func (s *spool) load() error {
	if s.folder == nil {
		return nil
	}
	names, err := s.folder.List()
	var files []span
	for _, name := range names {
		if f, ok := parseSpoolName(name); ok && name == f.name() && f.to <= s.span().to {
			files = append(files, f)
		} else if ok {
			_ = s.folder.Remove(name) // nothing reads it
		}
	}
	slices.SortFunc(files, func(a, b span) int { return cmp.Compare(a.from, b.from) })
	for _, f := range files {
		if f.to <= s.span().from {
			continue
		}
		if _, err := s.read(f); err == nil && f.from <= s.span().from {
			s.drop(f.to)
		}
	}
	s.files.set(files)
	return err
}

// RemoveSpool removes the spool's files from the folder of a store that has no use for them.
func RemoveSpool(folder disk.Folder) error {
	s := spool{tail: newTail(0, manifest.Mark{}, clock{}), folder: folder}
	return s.load() // every file is ahead of this tail
}

func (s *spool) read(f span) (archivefile.Run, error) {
	data, err := archivefile.Load(f.name(), func() (io.ReadCloser, error) {
		file, err := s.folder.Open(f.name(), os.O_RDONLY)
		if err != nil {
			return nil, err
		}
		return struct {
			io.Reader
			io.Closer
		}{io.NewSectionReader(file, 0, math.MaxInt64), file}, nil
	})
	if err != nil {
		return archivefile.Run{}, err
	}
	segment, err := archivefile.DecodeSegment(f.name(), data)
	return segment.Run(), err
}

// gone tells a piece or a file that is lost, or of no use without help, from one that cannot be read just now.
func gone(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, backend.ErrCorrupt) || errors.Is(err, ErrCold)
}

// pending describes all that the spool holds.
func (s *spool) pending() span {
	all := s.span()
	for _, f := range slices.Backward(s.filed()) {
		all.from, all.size, all.oldest = f.from, all.size+f.size, f.oldest
	}
	return all
}

// file moves the tail's frames, up to a count at least, to durable files. If that fails and the
// tail is over its limit, it drops the tail and reports a gap. The files stay, since they
// may have the last copy of a missing bucket's writes.
func (s *spool) file(through uint64, keepsUp bool) (gap bool, err error) {
	s.filing.Lock()
	defer s.filing.Unlock()
	for err == nil && s.span().from < through {
		err = s.fileFront()
	}
	if gap = err != nil && s.overflows(keepsUp); gap {
		s.drop(math.MaxUint64)
	}
	return gap, err
}

// overflows reports whether the tail is over its limit. No single frame can be, however
// large, and an archive that keeps up is allowed a burst.
func (s *spool) overflows(keepsUp bool) bool {
	size := s.span().size
	if keepsUp {
		size /= burst
	}
	return size > s.inMemory && size > s.inMemory+s.largest()
}

// fits reports whether the files may grow by a size.
func (s *spool) fits(size int64) bool {
	used := s.files.size() + s.kept.size()
	return used+size <= min(spoolCap, (used+s.room.Spare())/2)
}

func (s *spool) fileFront() error {
	if s.folder == nil {
		return errNoFolder
	}
	run := s.front(s.piece)
	segment := archivefile.NewSegment(s.store, run)
	f := span{from: run.From.Frames, to: run.End(), size: segment.Size() + frameOverhead*int64(len(run.Frames)), oldest: run.Frames[0].Time}
	fits := s.fits(f.size)
	if !fits && len(s.kept.get()) > 0 { // the log has those, and lacks this
		s.releaseLocked(math.MaxUint64)
		fits = s.fits(f.size)
	}
	if !fits {
		return fmt.Errorf("the spool has %d MiB, and may take 1 GiB or half of the room that its disk can spare", s.files.size()>>20)
	}
	data, err := segment.Encode(f.name(), archivefile.Stored)
	if err != nil {
		return err
	}
	release, err := s.room.Take(int64(len(data)))
	if err != nil {
		return err
	}
	defer release()
	if err := disk.Replace(s.folder, f.name(), bytes.NewReader(data)); err != nil {
		_ = s.folder.Remove(f.name() + disk.TempSuffix) // or else the next opening does
		return err
	}
	s.files.add(f)
	s.drop(f.to)
	return nil
}

// shipped passes over the frames up to a count. Their files are kept.
func (s *spool) shipped(through uint64) {
	s.filing.Lock()
	defer s.filing.Unlock()
	s.dropLocked(through)
}

func (s *spool) dropLocked(through uint64) {
	for files := s.filed(); len(files) > 0 && files[0].to <= through; files = s.filed() {
		s.kept.add(files[0])
		s.files.set(files[1:])
	}
	s.drop(through)
}

// rewind makes the kept files wait to be shipped again.
func (s *spool) rewind() {
	s.filing.Lock()
	defer s.filing.Unlock()
	s.files.set(slices.Concat(s.kept.get(), s.filed()))
	s.kept.set(nil)
}

// keepsAny reports whether a release up to a count would remove a file.
func (s *spool) keepsAny(through uint64) bool {
	kept := s.kept.get()
	return len(kept) > 0 && kept[0].to <= through
}

// release removes the kept files up to a count.
func (s *spool) release(through uint64) {
	s.filing.Lock()
	defer s.filing.Unlock()
	s.releaseLocked(through)
}

func (s *spool) releaseLocked(through uint64) {
	for s.keepsAny(through) {
		s.removeFirst(&s.kept)
	}
}

func (s *spool) removeFirst(list *fileList) {
	files := list.get()
	_ = s.folder.Remove(files[0].name()) // the next opening finds that it has been shipped
	list.set(files[1:])
}

// next returns the oldest run after a mark that has been shipped. If it does not begin at that
// mark, the frames between are lost.
func (s *spool) next(shipped manifest.Mark) (archivefile.Run, error) {
	s.filing.Lock()
	defer s.filing.Unlock()
	for s.dropLocked(shipped.Frames); len(s.filed()) > 0; s.removeFirst(&s.files) {
		run, err := s.read(s.filed()[0])
		if rest, ok := run.Since(shipped); err == nil && ok {
			return rest, nil
		} else if !gone(err) {
			return run, err
		}
	}
	return s.front(s.piece), nil
}

// A kinship is how a mark relates to the store's own history.
type kinship int

const (
	ours    kinship = iota
	tooOld          // the spool does not reach back to it
	strange         // the store never was there
)

func (s *spool) compare(mark manifest.Mark) (kinship, error) {
	s.filing.Lock()
	defer s.filing.Unlock()
	run := s.front(math.MaxInt64)
	for _, f := range s.filed() {
		if mark.Frames < run.From.Frames && f.from <= mark.Frames && mark.Frames <= f.to {
			if filed, err := s.read(f); err == nil {
				run = filed
			} else if !gone(err) {
				return 0, err
			}
		}
	}
	if mark.Frames < run.From.Frames {
		return tooOld, nil
	}
	if _, ok := run.Since(mark); !ok {
		return strange, nil
	}
	return ours, nil
}
