package changelog

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A spool file is a segment in the archive's format, and its name is its span.
const fileName = "spool-%d-%d-%d-%d"

func (s Span) name() string { return fmt.Sprintf(fileName, s.From, s.To, s.Size, s.Oldest) }

// listFiles returns the spool's files in a folder, oldest first, and the names of those that were never finished.
func listFiles(folder disk.Folder) (files []Span, unfinished []string, err error) {
	if folder == nil {
		return nil, nil, nil
	}
	names, err := folder.List()
	for _, name := range names {
		var f Span
		if _, err := fmt.Sscanf(name, fileName, &f.From, &f.To, &f.Size, &f.Oldest); err != nil {
			continue
		}
		if name == f.name() {
			files = append(files, f)
		} else if strings.TrimSuffix(name, disk.TempSuffix) == f.name() {
			unfinished = append(unfinished, name)
		}
	}
	slices.SortFunc(files, func(a, b Span) int { return cmp.Compare(a.From, b.From) })
	return files, unfinished, err
}

// SpoolFiles describes the spool's files in a store's folder, which may be nil.
func SpoolFiles(folder disk.Folder) ([]Span, error) {
	files, _, err := listFiles(folder)
	return files, err
}

// RemoveSpool removes the spool's files from the folder of a store that has no use for them.
func RemoveSpool(folder disk.Folder) error {
	_, err := keepFiles(folder, 0)
	return err
}

// keepFiles returns the whole files that end by a count of frames, and removes all others.
func keepFiles(folder disk.Folder, through uint64) (kept []Span, err error) {
	files, useless, err := listFiles(folder)
	for _, f := range files {
		if f.To <= through {
			kept = append(kept, f)
		} else {
			useless = append(useless, f.name())
		}
	}
	for _, name := range useless {
		_ = folder.Remove(name) // nothing reads it
	}
	return kept, err
}

func readFile(folder disk.Folder, f Span) (archivefile.Run, error) {
	data, err := archivefile.Load(f.name(), func() (io.ReadCloser, error) {
		file, err := folder.Open(f.name(), os.O_RDONLY)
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

// isLost tells a file that is gone or damaged from one that cannot be read just now.
func isLost(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, backend.ErrCorrupt)
}

// A fileList has spool files, oldest first. It is replaced, never changed, so it can be read without a lock.
type fileList struct{ list atomic.Pointer[[]Span] }

func (l *fileList) get() []Span {
	if files := l.list.Load(); files != nil {
		return *files
	}
	return nil
}

func (l *fileList) set(files []Span) { l.list.Store(&files) }
func (l *fileList) add(f Span)       { l.set(append(slices.Clip(l.get()), f)) }

func (l *fileList) size() (size int64) {
	for _, f := range l.get() {
		size += f.Size
	}
	return size
}

// firstEndsBy reports whether the first file ends by a count of frames.
func (l *fileList) firstEndsBy(through uint64) bool {
	files := l.get()
	return len(files) > 0 && files[0].To <= through
}

// pop takes the first file off the list.
func (l *fileList) pop() Span {
	files := l.get()
	l.set(files[1:])
	return files[0]
}
