package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	// incoming is the folder of pieces that are not whole yet, whose names start with tempPrefix.
	incoming   = "incoming"
	tempPrefix = "ringshard-"
	// folderPatience is how long a file system may take over one call.
	folderPatience = 5 * time.Minute
)

// A folder is an archive in a file system. Only Prepare makes its main folders, so a disk that is
// unmounted under an open store is an error, and not a new archive on the disk below.
type folder string

func (f folder) path(name string) string { return filepath.Join(string(f), filepath.FromSlash(name)) }

// abandonable runs a call that no context can end, as one to a hung network mount.
func abandonable[T any](ctx context.Context, call func() (T, error)) (none T, _ error) {
	if err := ctx.Err(); err != nil {
		return none, err
	}
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := call()
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		if errors.Is(r.err, syscall.ENOTDIR) {
			return none, fmt.Errorf("%w; part of that path is a file: name a folder", r.err)
		}
		return r.value, disk.Classify(r.err)
	case <-ctx.Done():
		return none, ctx.Err()
	case <-time.After(folderPatience):
		return none, fmt.Errorf("%w: the archive's file system does not answer", backend.ErrUnavailable)
	}
}

func abandonableStep(ctx context.Context, call func() error) error {
	_, err := abandonable(ctx, func() (struct{}, error) { return struct{}{}, call() })
	return err
}

func (f folder) Prepare(ctx context.Context) error {
	return abandonableStep(ctx, func() error {
		owner := disk.OwnerOf(string(f))
		for _, name := range []string{"", archivefile.LogFolder, archivefile.BaseFolder, archivefile.PartFolder, incoming} {
			if err := owner.MkdirAll(f.path(name)); err != nil {
				return err
			}
		}
		left, err := os.ReadDir(f.path(incoming))
		for _, entry := range left {
			info, err := entry.Info()
			if err == nil && strings.HasPrefix(entry.Name(), tempPrefix) && time.Since(info.ModTime()) > folderPatience {
				_ = os.Remove(f.path(incoming + "/" + entry.Name())) // what a crash left only takes room
			}
		}
		return err
	})
}

func (f folder) Create(ctx context.Context, name string, data []byte) error {
	return abandonableStep(ctx, func() error {
		release, err := headroom.Take(ctx, string(f), int64(len(data)), headroom.Data) // a store may share the disk
		if err != nil {
			return err
		}
		defer release()
		temp, err := os.CreateTemp(f.path(incoming), tempPrefix)
		if err != nil {
			return err
		}
		defer func() { _ = os.Remove(temp.Name()) }() // the next Prepare tries again
		if _, err = temp.Write(data); err == nil {
			err = temp.Sync()
		}
		if err := errors.Join(err, temp.Close(), disk.OwnerOf(string(f)).Give(temp.Name())); err != nil {
			return err
		}
		path := f.path(name)
		if strings.HasPrefix(name, archivefile.ShapeFolder+"/") { // most archives never need that folder
			if err := disk.OwnerOf(string(f)).MkdirAll(filepath.Dir(path)); err != nil {
				return err
			}
		}
		err = link(temp.Name(), path)
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		// A piece that is there already may be from a try that failed at this sync.
		if failed := disk.SyncDir(filepath.Dir(path)); failed != nil {
			return failed
		}
		return err
	})
}

func (f folder) hasRoom(ctx context.Context, n int64) bool {
	return !isFull(abandonableStep(ctx, func() error { return headroom.Check(ctx, string(f), n, headroom.Data) }))
}

// link gives a file a name unless that is taken. Without hard links the check is not atomic.
func link(temp, path string) error {
	if err := os.Link(temp, path); err == nil {
		return nil
	}
	if _, err := os.Lstat(path); err == nil {
		return fs.ErrExist
	}
	return os.Rename(temp, path)
}

func (f folder) Read(ctx context.Context, name string) ([]byte, error) {
	return abandonable(ctx, func() ([]byte, error) {
		return archivefile.Load(name, func() (io.ReadCloser, error) { return os.Open(f.path(name)) })
	})
}

// has spares a listing, which takes as long as the whole folder is large.
func (f folder) has(ctx context.Context, name string) error {
	return abandonableStep(ctx, func() error {
		_, err := os.Stat(f.path(name))
		return err
	})
}

func (f folder) List(ctx context.Context, within, after string, visit func(string, bool)) error {
	dir, err := abandonable(ctx, func() (*os.File, error) { return os.Open(f.path(within)) })
	if errors.Is(err, fs.ErrNotExist) {
		return abandonableStep(ctx, func() error {
			_, err := os.Stat(string(f))
			return err
		})
	} else if err != nil {
		return err
	}
	// A read that was abandoned may still be under way. The folder is then closed once that ends.
	var reading sync.Mutex
	closeDir := func() {
		defer reading.Unlock()
		_ = dir.Close() // it was only read
	}
	defer func() {
		if reading.TryLock() {
			closeDir()
			return
		}
		go func() {
			reading.Lock()
			closeDir()
		}()
	}()
	for {
		names, err := abandonable(ctx, func() ([]string, error) {
			reading.Lock()
			defer reading.Unlock()
			return dir.Readdirnames(4096)
		})
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for _, name := range names {
			if name = within + "/" + name; name > after {
				visit(name, false)
			}
		}
	}
}

func (f folder) Remove(ctx context.Context, names []string) error {
	return abandonableStep(ctx, func() error {
		dirs := map[string]bool{}
		for _, name := range names {
			if err := os.Remove(f.path(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			dirs[filepath.Dir(f.path(name))] = true
		}
		for dir := range dirs {
			if err := disk.SyncDir(dir); err != nil {
				return err
			}
		}
		return nil
	})
}

func (folder) Close() {}
