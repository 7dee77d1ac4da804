package faults

import (
	"context"
	"io/fs"
	"maps"
	"slices"
	"strings"
)

// An Archive is a storage for an archive on another machine. The calls to it count among
// this machine's and fail like them, but a loss of power takes nothing from it.
type Archive struct {
	machine *Machine
	pieces  map[string][]byte
}

// NewArchive returns an empty archive.
func (m *Machine) NewArchive() *Archive { return &Archive{m, map[string][]byte{}} }

// Copy returns what the archive holds now, behind a machine with no fault.
func (a *Archive) Copy() *Archive {
	a.machine.mu.Lock()
	defer a.machine.mu.Unlock()
	return &Archive{NewMachine(0), maps.Clone(a.pieces)}
}

// Prepare implements archive.Storage.
func (*Archive) Prepare(context.Context) error { return nil }

// Close implements archive.Storage.
func (*Archive) Close() {}

// Create implements archive.Storage.
func (a *Archive) Create(_ context.Context, name string, data []byte) error {
	return a.machine.call(func(bool) error {
		if a.pieces[name] != nil {
			return fs.ErrExist
		}
		a.pieces[name] = slices.Clone(data)
		return nil
	})
}

// Read implements archive.Storage.
func (a *Archive) Read(_ context.Context, name string) (data []byte, err error) {
	err = a.machine.call(func(bool) error {
		if data = a.pieces[name]; data == nil {
			return fs.ErrNotExist
		}
		return nil
	})
	return data, err
}

// List implements archive.Storage.
func (a *Archive) List(_ context.Context, folder, after string, visit func(string, bool)) error {
	return a.machine.call(func(bool) error {
		for name := range a.pieces {
			if strings.HasPrefix(name, folder+"/") && name > after {
				visit(name, false)
			}
		}
		return nil
	})
}

// Remove implements archive.Storage. A call that is cut off removes only some pieces.
func (a *Archive) Remove(_ context.Context, names []string) error {
	return a.machine.call(func(cut bool) error {
		for _, name := range names {
			if !cut || a.machine.random.IntN(2) == 0 {
				delete(a.pieces, name)
			}
		}
		return nil
	})
}
