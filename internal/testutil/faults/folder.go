package faults

import (
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// Folder returns the machine's one folder.
func (m *Machine) Folder() disk.Folder { return &m.folder }

// A folder remembers its entries as last synced, and after each change since.
type folder struct {
	machine *Machine
	entries map[string]*inode
	synced  map[string]*inode
	history []map[string]*inode
}

// An inode remembers its bytes as last synced, and each change since.
type inode struct {
	data, synced []byte
	changes      []change
}

// A change writes data at offset or, if data is nil, sets the size to offset.
type change struct {
	offset int
	data   []byte
}

func (c change) apply(to []byte) []byte {
	if end := c.offset + len(c.data); end > len(to) {
		to = append(to, make([]byte, end-len(to))...)
	}
	if c.data == nil {
		return to[:c.offset]
	}
	copy(to[c.offset:], c.data)
	return to
}

func (n *inode) change(c change) { n.data, n.changes = c.apply(n.data), append(n.changes, c) }

// cutPower keeps the entries as they were at some moment since the last sync, and
// any pieces of the changes to each file. Pieces are far smaller than a real sector.
func (f *folder) cutPower() {
	random := f.machine.random
	states := append(f.history, f.synced)
	f.entries = states[random.IntN(len(states))]
	f.synced, f.history = maps.Clone(f.entries), nil
	for _, name := range slices.Sorted(maps.Keys(f.entries)) {
		n, share := f.entries[name], random.IntN(5) // in quarters
		for _, c := range n.changes {
			if c.data == nil && random.IntN(4) < share {
				n.synced = c.apply(n.synced)
			}
			for piece := range slices.Chunk(c.data, 32) {
				if random.IntN(4) < share {
					n.synced = change{c.offset, piece}.apply(n.synced)
				}
				c.offset += len(piece)
			}
		}
		n.data, n.changes = slices.Clone(n.synced), nil
	}
}

func (f *folder) do(action func() error) error {
	return f.machine.call(func(bool) error { return action() })
}

func (f *folder) changed() { f.history = append(f.history, maps.Clone(f.entries)) }

func (f *folder) Lock(_, _ bool) (io.Closer, error) {
	return io.NopCloser(nil), f.do(func() error { return nil })
}

func (f *folder) List() (names []string, err error) {
	err = f.do(func() error { names = slices.Sorted(maps.Keys(f.entries)); return nil })
	return names, err
}

func (f *folder) Open(name string, flag int) (disk.File, error) {
	opened := &file{folder: f}
	err := f.do(func() error {
		if f.entries[name] == nil {
			if flag&os.O_CREATE == 0 {
				return fs.ErrNotExist
			}
			f.entries[name] = &inode{}
			f.changed()
		}
		if opened.inode = f.entries[name]; flag&os.O_TRUNC != 0 {
			opened.inode.change(change{})
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return opened, nil
}

func (f *folder) Rename(from, to string) error {
	return f.do(func() error {
		f.entries[to] = f.entries[from]
		delete(f.entries, from)
		f.changed()
		return nil
	})
}

func (f *folder) Remove(name string) error {
	return f.do(func() error {
		delete(f.entries, name)
		f.changed()
		return nil
	})
}

func (f *folder) Sync() error {
	return f.do(func() error { f.synced, f.history = maps.Clone(f.entries), nil; return nil })
}

type file struct {
	folder *folder
	inode  *inode
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.folder.do(func() error {
		if n = copy(p, f.inode.data[min(int(offset), len(f.inode.data)):]); n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	return len(p), f.folder.do(func() error { f.inode.change(change{int(offset), append([]byte{}, p...)}); return nil })
}

func (f *file) Size() (size int64, err error) {
	err = f.folder.do(func() error { size = int64(len(f.inode.data)); return nil })
	return size, err
}

func (f *file) Truncate(size int64) error {
	return f.folder.do(func() error { f.inode.change(change{offset: int(size)}); return nil })
}

func (f *file) Sync() error {
	return f.folder.do(func() error {
		for _, c := range f.inode.changes {
			f.inode.synced = c.apply(f.inode.synced)
		}
		f.inode.changes = nil
		return nil
	})
}

func (*file) Close() error { return nil }
