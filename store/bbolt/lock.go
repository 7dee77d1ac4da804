package bbolt

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

// A patience is how long Open goes on trying for its locks.
type patience struct{ deadline time.Time } // zero for ever

func newPatience(timeout time.Duration) patience {
	if timeout == 0 {
		return patience{}
	}
	return patience{time.Now().Add(timeout)}
}

// pause waits before the next try, or returns ErrTimeout.
func (p patience) pause() error {
	delay := 10 * time.Millisecond
	if !p.deadline.IsZero() {
		delay = min(delay, time.Until(p.deadline))
	}
	if delay <= 0 {
		return ErrTimeout
	}
	time.Sleep(delay)
	return nil
}

// A lockedFile holds the same lock as bbolt does on its file, so the two keep each other out.
type lockedFile struct {
	*os.File
	info   fs.FileInfo
	closed bool
}

// lock opens a file and locks it. If its name leads to another file by then, it tries that.
func (p patience) lock(open func() (*os.File, error), shared bool) (*lockedFile, error) {
	for {
		file, err := open()
		if err != nil {
			return nil, err
		}
		locked, err := tryLock(file, shared)
		for err == nil && !locked {
			if err = p.pause(); err == nil {
				locked, err = tryLock(file, shared)
			}
		}
		f := &lockedFile{File: file}
		if err == nil {
			f.info, err = file.Stat()
		}
		if err == nil && leadsTo(file.Name(), f.info) {
			return f, nil
		}
		if _ = f.Close(); err == nil { // nothing was written
			err = p.pause()
		}
		if err != nil {
			return nil, err
		}
	}
}

// Close unlocks the file first, since a child process that is starting has a copy of
// its descriptor. A second call does nothing.
func (f *lockedFile) Close() error {
	if f.closed {
		return nil
	}
	f.closed = true
	return errors.Join(unlock(f.File), f.File.Close())
}

func leadsTo(path string, file fs.FileInfo) bool {
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, file)
}
