// Package pebble is the engine "pebble": one Pebble database per bucket.
// Import it for its side effect:
//
//	import _ "github.com/ringshard/ringshard/backend/pebble"
package pebble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

func init() { backend.Register("pebble", driver{}) }

// A failed write of Pebble's log ends the database, so no commit starts without
// this much to spare.
const reserve = 64 << 20

type driver struct{}

func (d driver) Create(ctx context.Context, dir string, c backend.Config) (backend.Backend, error) {
	err := disk.Create(dir, func(temp string) error {
		if err := cmp.Or(disk.NeedToWrite(filepath.Dir(temp), reserve), os.Mkdir(temp, disk.DirMode)); err != nil {
			return err
		}
		db, err := pebble.Open(temp, settings(backend.Config{}, &failure{}))
		if err != nil {
			return err
		}
		return db.Close()
	})
	if err != nil {
		return nil, err
	}
	return d.Open(ctx, dir, c)
}

func (driver) Open(_ context.Context, dir string, c backend.Config) (backend.Backend, error) {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil, backend.ErrNotExist
	}
	space := int64(reserve / 8)
	if c.ReadOnly {
		space = 0
	}
	if err := cmp.Or(disk.Need(dir, space), disk.NeedToRead(0)); err != nil {
		return nil, err
	}
	d := &database{dir: dir, readOnly: c.ReadOnly}
	options := settings(c, &d.failure)
	options.ErrorIfNotExists = true
	err := closeguard.Faults(func() (err error) {
		d.db, err = pebble.Open(dir, options)
		return err
	})
	var system syscall.Errno
	switch {
	case err == nil:
		return d, nil
	case errors.Is(err, syscall.EAGAIN), strings.Contains(err.Error(), "lock held by current process"):
		return nil, backend.ErrLocked
	case errors.As(err, &system) && !errors.Is(err, fs.ErrNotExist):
		return nil, disk.Classify(err)
	}
	return nil, fmt.Errorf("%w: %w", backend.ErrCorrupt, err)
}

func settings(c backend.Config, f *failure) *pebble.Options {
	memory := max(c.Memory, 2<<20)
	o := &pebble.Options{
		ReadOnly:           c.ReadOnly,
		FormatMajorVersion: pebble.FormatValueSeparation, // named, so that an upgrade of Pebble changes no file
		CacheSize:          memory,                       // which memtables are taken from, too
		MemTableSize:       uint64(min(memory/4, 64<<20)),
		Logger:             f,
		FS:                 vfs.Default, // without the health checks, whose goroutines outlive a failed Open
		// Reads return damage as an error. The default listener would also exit.
		EventListener: &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}},
	}
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	return o
}

func (driver) Remove(_ context.Context, dir string) error { return disk.Remove(dir) }

// A failure is a logger that keeps Pebble's first fatal error instead of exiting.
// Pebble then reports the failed commit as done, so every commit must ask here.
type failure struct{ first atomic.Pointer[string] }

func (f *failure) err() error {
	if text := f.first.Load(); text != nil {
		return fmt.Errorf("pebble has failed; close and reopen the store: %s", *text)
	}
	return nil
}

func (f *failure) Fatalf(format string, args ...any) {
	f.first.CompareAndSwap(nil, new(fmt.Sprintf(format, args...)))
}
func (*failure) Errorf(string, ...any) {}
func (*failure) Infof(string, ...any)  {}
