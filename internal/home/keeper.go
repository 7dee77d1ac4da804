package home

import (
	"errors"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A keeper is a folder whose manifest and journal can be read when the process has no file
// descriptor to spare. It keeps the manifest open, and then lends out the files that are open.
type keeper struct {
	disk.Folder

	mu       sync.Mutex
	open     []*sharedFile
	manifest disk.File // nil if it could not be opened
}

// A sharedFile is closed when the last of its users is done.
type sharedFile struct {
	disk.File
	name  string
	users int
}

func (k *keeper) Open(name string, flag int) (disk.File, error) {
	opened, err := k.Folder.Open(name, flag)
	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil {
		shared := &sharedFile{opened, name, 1}
		k.open = append(k.open, shared)
		return &loan{sharedFile: shared, keeper: k}, nil
	}
	if flag == os.O_RDONLY && (errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)) {
		for _, shared := range k.open {
			if ok, _ := inPlace(shared.File); ok && shared.name == name { // one that cannot tell is not lent
				shared.users++
				return &loan{sharedFile: shared, keeper: k}, nil
			}
		}
	}
	return nil, err
}

// keepManifest opens the manifest that is there now. Without it, readers need a descriptor of their own.
func (k *keeper) keepManifest() {
	if opened, err := k.Open(manifestName, os.O_RDONLY); err == nil {
		k.swap(opened)
	}
}

// dropManifest comes before any change to that name, which Windows refuses while the file is open.
func (k *keeper) dropManifest() { k.swap(nil) }

func (k *keeper) swap(manifest disk.File) {
	k.mu.Lock()
	k.manifest, manifest = manifest, k.manifest
	k.mu.Unlock()
	if manifest != nil {
		_ = manifest.Close() // it was only read
	}
}

func (k *keeper) Rename(from, to string) error {
	if from == manifestName || to == manifestName {
		k.dropManifest()
		defer k.keepManifest()
	}
	return k.Folder.Rename(from, to)
}

func (k *keeper) Remove(name string) error {
	if name == manifestName {
		k.dropManifest()
	}
	return k.Folder.Remove(name)
}

// A loan is one user's hold on a sharedFile.
type loan struct {
	*sharedFile
	keeper *keeper
	closed bool
}

func (l *loan) InPlace() (bool, error) { return inPlace(l.File) }

func (l *loan) Close() error {
	k := l.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	if l.closed {
		return os.ErrClosed
	}
	l.closed = true
	if l.users--; l.users > 0 {
		return nil
	}
	k.open = slices.DeleteFunc(k.open, func(other *sharedFile) bool { return other == l.sharedFile })
	return l.File.Close()
}
