package disk

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
)

// An Unsynced is a Folder that puts its syncs off until Flush. That is for one whose files
// count for nothing until all of them are whole, and saves the syncs that only keep their order.
type Unsynced struct {
	Folder

	mu      sync.Mutex
	written []string // names that have been opened for writing, or renamed to
}

func (u *Unsynced) note(name string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !slices.Contains(u.written, name) {
		u.written = append(u.written, name)
	}
}

// Open implements Folder.
func (u *Unsynced) Open(name string, flag int) (File, error) {
	f, err := u.Folder.Open(name, flag)
	if err != nil || flag == os.O_RDONLY {
		return f, err
	}
	u.note(name)
	return unsyncedFile{f}, nil
}

// Rename implements Folder.
func (u *Unsynced) Rename(from, to string) error {
	u.note(to)
	return u.Folder.Rename(from, to)
}

// Sync does nothing.
func (*Unsynced) Sync() error { return nil }

// Flush makes all that has been written durable. It follows every other call.
func (u *Unsynced) Flush() error {
	for _, name := range u.written {
		f, err := u.Folder.Open(name, os.O_RDWR)
		if err == nil {
			err = errors.Join(f.Sync(), f.Close())
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return Classify(err)
		}
	}
	return Classify(u.Folder.Sync())
}

type unsyncedFile struct{ File }

func (unsyncedFile) Sync() error { return nil }
