// Package badger is the engine "badger": one Badger database per bucket.
// Import it for its side effect:
//
//	import _ "github.com/ringshard/ringshard/backend/badger"
package badger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

func init() { backend.Register("badger", driver{}) }

const (
	minMemTable = 1 << 20
	maxMemTable = 16 << 20
	// Larger values go to the value log, and count as a pointer in a commit.
	valueThreshold = 16 << 10
	maxValue       = 33 << 20
	// Badger writes through memory maps, where a full disk kills the process.
	// No commit starts without this much to spare for flushes and compactions.
	reserve = 96 << 20
)

type driver struct{}

func (d driver) Create(ctx context.Context, dir string, c backend.Config) (backend.Backend, error) {
	err := disk.Create(dir, func(temp string) error {
		if err := cmp.Or(disk.NeedToWrite(filepath.Dir(temp), reserve), os.Mkdir(temp, disk.DirMode)); err != nil {
			return err
		}
		db, err := badger.Open(settings(temp, backend.Config{}))
		if err != nil {
			return err
		}
		return errors.Join(db.Close(), disk.SyncDir(temp))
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
	var d *database
	err := checkTables(dir)
	if err == nil {
		d, err = open(dir, c)
	}
	if err != nil && c.Salvage && !errors.Is(err, backend.ErrLocked) {
		d, err = openCopy(dir, c)
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

func open(dir string, c backend.Config) (*database, error) {
	d := &database{dir: dir, options: settings(dir, c)}
	d.options.Logger = &d.errors
	space := 4 * d.options.MemTableSize
	if c.ReadOnly {
		space = 0
	}
	files, err := os.ReadDir(dir) // Badger keeps them all open
	if err := cmp.Or(err, disk.Need(dir, space), disk.NeedToRead(len(files))); err != nil {
		return nil, err
	}
	start := func() (err error) {
		for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
			d.db, err = badger.Open(d.options)
			if err == nil || !errors.Is(explain(err), backend.ErrLocked) || time.Since(began) > disk.LockPatience {
				return err
			}
		}
	}
	err = closeguard.Faults(start)
	// A kill can leave log files of no length. Each fails one Open, which mends it.
	for try := 0; err != nil && !c.ReadOnly && try < 4 && strings.Contains(err.Error(), "Create a new file"); try++ {
		err = closeguard.Faults(start)
	}
	if err != nil {
		return nil, explain(err)
	}
	return d, nil
}

// explain classifies an error of Open by its text, since Badger flattens them.
func explain(err error) error {
	has := func(text string) bool { return strings.Contains(err.Error(), text) }
	switch {
	case has("Cannot acquire directory lock"):
		return backend.ErrLocked
	case has(badger.ErrTruncateNeeded.Error()), has("Create a new file"):
		return fmt.Errorf("%w: %w", disk.ErrUnclean, err)
	case has("too many open files"), has("permission denied"), has("read-only file system"), has("cannot allocate memory"):
		return err
	case has("no space left"):
		return fmt.Errorf("%w: %w", backend.ErrNoSpace, err)
	}
	reason, _, _ := strings.Cut(err.Error(), "\n") // the rest is a stack trace
	return fmt.Errorf("%w: %s", backend.ErrCorrupt, reason)
}

func settings(dir string, c backend.Config) badger.Options {
	o := badger.DefaultOptions(dir)
	o.ReadOnly = c.ReadOnly
	o.SyncWrites = true
	o.Logger = nil
	o.MetricsEnabled = false
	o.DetectConflicts = false // there is one writer
	// Uncompressed blocks are read in place, so no cache is needed.
	o.Compression, o.BlockCacheSize = options.None, 0
	o.MemTableSize = memTableSize(dir, c.Memory)
	o.NumMemtables = 1
	o.NumCompactors = 2
	if c.Salvage {
		o.NumCompactors = 0 // they would meet the damage
	}
	o.BaseTableSize = 1 << 20
	o.ValueThreshold = valueThreshold
	o.ValueLogFileSize = maxValue + 1<<20
	return o
}

// memTableSize fits the budget, but also any log that a crash left: Badger exits
// the process if a log does not fit the memtable that it is replayed into.
func memTableSize(dir string, budget int64) int64 {
	size := min(max(budget/4, minMemTable), maxMemTable)
	entries, _ := os.ReadDir(dir) // Open reports an unreadable folder
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) == ".mem" {
			if info.Size() >= 2*minMemTable && info.Size()%(2*minMemTable) == 0 {
				size = max(size, min(info.Size()/2, maxMemTable))
			} else { // trimmed by a recovery that was itself cut short
				size = maxMemTable
			}
		}
	}
	return size / minMemTable * minMemTable
}

func (driver) Remove(_ context.Context, dir string) error { return disk.Remove(dir) }
