package embedded

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A Folder is an engine's folder, locked for one writer or any number of readers.
type Folder struct {
	identity Identity
	lock     *flock.Flock
}

// Lock takes the folder at dir. The lock is on the folder itself, so a reader needs
// no right to write, and no file's removal lets a second writer in.
func Lock(ctx context.Context, dir string, readOnly bool) (*Folder, error) {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, backend.ErrNotExist
	case err != nil:
		return nil, err
	case !info.IsDir():
		return nil, fmt.Errorf("%w: a file is in the place of the engine's folder", backend.ErrCorrupt)
	}
	f := &Folder{}
	if f.identity, err = Identify(dir, info); err != nil {
		return nil, err
	}
	f.lock = flock.New(f.Dir(), flock.SetFlag(os.O_RDONLY))
	if runtime.GOOS == "windows" || runtime.GOOS == "solaris" || runtime.GOOS == "illumos" || runtime.GOOS == "aix" {
		f.lock = flock.New(f.Path("FOLDER-LOCK")) // these cannot lock a folder
	}
	try := f.lock.TryLock
	if readOnly {
		try = f.lock.TryRLock
	}
	for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		switch locked, err := try(); {
		case err != nil:
			return nil, err
		case locked:
			return f, nil
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case time.Since(began) > disk.LockPatience:
			return nil, backend.ErrLocked
		}
	}
}

// Dir returns the folder's absolute path.
func (f *Folder) Dir() string { return f.identity.path }

// Path returns the path of a file in the folder.
func (f *Folder) Path(name string) string { return filepath.Join(f.Dir(), name) }

// List returns the names in the folder, sorted.
func (f *Folder) List() ([]string, error) { return disk.Dir(f.Dir()).List() }

// A NumberedFile is one whose name is a number and an extension, as a table's or a log's is.
type NumberedFile struct {
	Name   string
	Number uint64
}

// Numbered lists, by number, the files with an extension and at least the given number.
func (f *Folder) Numbered(extension string, least uint64) (files []NumberedFile, err error) {
	names, err := f.List()
	for _, name := range names {
		if digits, ok := strings.CutSuffix(name, extension); ok {
			if number, err := strconv.ParseUint(digits, 10, 64); err == nil && number >= least {
				files = append(files, NumberedFile{name, number})
			}
		}
	}
	slices.SortFunc(files, func(a, b NumberedFile) int { return cmp.Compare(a.Number, b.Number) })
	return files, err
}

// Check returns an error that wraps backend.ErrCorrupt if the folder is no longer at its path.
func (f *Folder) Check() error { return f.identity.Check(0) }

// Unlock gives the folder up.
func (f *Folder) Unlock() error { return f.lock.Close() }
