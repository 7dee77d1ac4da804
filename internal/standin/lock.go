package standin

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

// A Patience is how long Open goes on trying for its locks.
type Patience struct {
	deadline time.Time // zero for ever
	expired  error
}

// NewPatience returns one that ends with the error expired, or never if the timeout is zero.
func NewPatience(timeout time.Duration, expired error) Patience {
	if timeout == 0 {
		return Patience{}
	}
	return Patience{time.Now().Add(timeout), expired}
}

// Left returns the timeout that remains, which is zero for ever.
func (p Patience) Left() time.Duration {
	if p.deadline.IsZero() {
		return 0
	}
	return max(time.Until(p.deadline), 1)
}

// Pause waits before the next try, or returns the error that ends the patience.
func (p Patience) Pause() error {
	delay := 10 * time.Millisecond
	if !p.deadline.IsZero() {
		delay = min(delay, time.Until(p.deadline))
	}
	if delay <= 0 {
		return p.expired
	}
	time.Sleep(delay)
	return nil
}

// A File holds the same lock as bbolt does on its file, so the two keep each other out.
type File struct {
	*os.File
	Info   fs.FileInfo
	closed bool
}

// Lock opens a file and locks it. If its name leads to another file by then, it tries that.
func (p Patience) Lock(open func() (*os.File, error), shared bool) (*File, error) {
	for {
		file, err := open()
		if err != nil {
			return nil, err
		}
		locked, err := tryLock(file, shared)
		for err == nil && !locked {
			if err = p.Pause(); err == nil {
				locked, err = tryLock(file, shared)
			}
		}
		f := &File{File: file}
		if err == nil {
			f.Info, err = file.Stat()
		}
		if err == nil && LeadsTo(file.Name(), f.Info) {
			return f, nil
		}
		if _ = f.Close(); err == nil { // nothing was written
			err = p.Pause()
		}
		if err != nil {
			return nil, err
		}
	}
}

// Close unlocks the file first, since a child process that is starting has a copy of
// its descriptor. A second call does nothing.
func (f *File) Close() error {
	if f.closed {
		return nil
	}
	f.closed = true
	return errors.Join(unlock(f.File), f.File.Close())
}

// LeadsTo reports whether a path leads to a file.
func LeadsTo(path string, file fs.FileInfo) bool {
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, file)
}
