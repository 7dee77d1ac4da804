package disk

import (
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
)

// A memoryFolder has one user, who is the only one to know of it, so it needs no lock against others.
type memoryFolder struct {
	mu    sync.Mutex
	files map[string]*memoryFile
}

// InMemory returns an empty folder that touches no disk.
func InMemory() Folder { return &memoryFolder{files: map[string]*memoryFile{}} }

func (*memoryFolder) Lock(_, _ bool) (io.Closer, error) { return io.NopCloser(nil), nil }

func (*memoryFolder) Sync() error { return nil }

func (f *memoryFolder) List() ([]string, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Keys(f.files)), nil
}

func (f *memoryFolder) Open(name string, flag int) (File, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if flag&os.O_CREATE != 0 {
		f.files[name] = new(memoryFile)
	}
	if f.files[name] == nil {
		return nil, fs.ErrNotExist
	}
	return f.files[name], nil
}

func (f *memoryFolder) Rename(from, to string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	file := f.files[from]
	if file == nil {
		return fs.ErrNotExist
	}
	delete(f.files, from)
	f.files[to] = file
	return nil
}

func (f *memoryFolder) Remove(name string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.files[name] == nil {
		return fs.ErrNotExist
	}
	delete(f.files, name)
	return nil
}

type memoryFile struct {
	mu   sync.Mutex
	data []byte
}

func (f *memoryFile) ReadAt(p []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n := copy(p, f.data[min(offset, int64(len(f.data))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *memoryFile) WriteAt(p []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.extend(offset + int64(len(p)))
	return copy(f.data[offset:], p), nil
}

func (f *memoryFile) Truncate(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.extend(size)
	f.data = slices.Clone(f.data[:size]) // so that the rest is freed
	return nil
}

func (f *memoryFile) extend(size int64) {
	if more := size - int64(len(f.data)); more > 0 {
		f.data = append(f.data, make([]byte, more)...)
	}
}

func (f *memoryFile) Size() (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return int64(len(f.data)), nil
}

func (*memoryFile) Sync() error { return nil }

func (*memoryFile) Close() error { return nil }
