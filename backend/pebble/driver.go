// Package pebble is the engine "pebble": one Pebble database per bucket.
// Import it for its side effect:
//
//	import _ "github.com/ringshard/ringshard/backend/pebble"
package pebble

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

func init() { backend.Register("pebble", driver{}) }

// A failed write of Pebble's log ends all commits until the bucket is reopened, so
// none starts without this much to spare.
const reserve = 64 << 20

// topKeys is where tables are cut. Every commit of a store rewrites a bucket's meta record, which
// lies above it. In one table with the other keys, it would make each table overlap all later ones,
// so that compactions would rewrite even keys that arrive in order.
var topKeys = bytes.Repeat([]byte{0xff}, 8)

type driver struct{}

func (driver) Traits() backend.Traits { return backend.Traits{Medium: backend.InFiles} }

func (d driver) Create(ctx context.Context, dir string, c backend.Config) (backend.Backend, error) {
	if err := disk.Create(dir, func(temp string) error { return create(ctx, temp) }); err != nil {
		return nil, err
	}
	return d.Open(ctx, dir, c)
}

func create(ctx context.Context, dir string) error {
	if err := cmp.Or(disk.NeedToWrite(filepath.Dir(dir), reserve), disk.NeedToRead(0), os.Mkdir(dir, disk.DirMode)); err != nil {
		return err
	}
	folder, err := embedded.Lock(ctx, dir, false)
	if err != nil {
		return err
	}
	files := newFileSystem(folder, false)
	db, err := start(files, settings(backend.Config{}, files))
	if err == nil {
		err = cmp.Or(db.Close(), files.health.failure())
	}
	return errors.Join(err, folder.Unlock())
}

func (driver) Open(ctx context.Context, dir string, c backend.Config) (backend.Backend, error) {
	folder, err := embedded.Lock(ctx, dir, c.ReadOnly)
	if err != nil {
		return nil, err
	}
	d, err := open(folder, c)
	if err == nil {
		return d, nil
	}
	if c.Salvage && (errors.Is(err, backend.ErrCorrupt) || errors.Is(err, syscall.EIO)) {
		defer func() { _ = folder.Unlock() }() // it was only read
		return rebuild(ctx, folder, c)
	}
	return nil, errors.Join(err, folder.Unlock())
}

// open hands the folder's lock to the database, unless it fails.
func open(folder *embedded.Folder, c backend.Config) (d *database, err error) {
	if err = disk.NeedToRead(0); err == nil && !c.ReadOnly {
		err = disk.NeedToWrite(folder.Dir(), reserve/8)
	}
	if err != nil {
		return nil, err
	}
	files := newFileSystem(folder, c.ReadOnly)
	if err := cmp.Or(checkRecovery(folder), files.takeStock()); err != nil {
		return nil, disk.DamageUnlessRefused(err)
	}
	options := settings(c, files)
	options.ErrorIfNotExists, options.FileCache = true, openTables.join()
	defer func() {
		if err != nil {
			openTables.leave()
		}
	}()
	d = &database{files: files, sequencer: sequencer{health: files.health}, readOnly: c.ReadOnly, memTableSize: options.MemTableSize}
	options.EventListener.TableIngested = d.sequencer.noteIngested
	if d.db, err = start(files, options); err != nil {
		return nil, err
	}
	if !c.ReadOnly {
		files.removeDrafts()
		options.EnsureDefaults()
		d.tableOptions = options.MakeWriterOptions(0, d.db.TableFormat())
		if d.sequencer.acknowledged, err = embedded.OpenWatermark(folder); err != nil {
			return nil, errors.Join(err, d.db.Close())
		}
		files.report(d.sequencer.acknowledged)
	}
	d.reclaimer = newReclaimer(d.db, folder.Dir())
	return d, nil
}

// start opens Pebble itself.
func start(files *fileSystem, options *pebble.Options) (db *pebble.DB, err error) {
	err = closeguard.Faults(func() (err error) {
		db, err = pebble.Open(files.folder.Dir(), options)
		return err
	})
	switch failure := files.serve(); {
	case err == nil && failure == nil:
		return db, nil
	case err == nil:
		_ = db.Close() // it writes nothing more
		return nil, disk.DamageUnlessRefused(failure)
	case errors.Is(err, syscall.EAGAIN), strings.Contains(err.Error(), "lock held by current process"):
		return nil, backend.ErrLocked
	default:
		return nil, disk.DamageUnlessRefused(cmp.Or(failure, err))
	}
}

func settings(c backend.Config, files *fileSystem) *pebble.Options {
	memory := max(c.Memory, 2<<20)
	o := &pebble.Options{
		ReadOnly:           c.ReadOnly,
		FormatMajorVersion: pebble.FormatValueSeparation, // named, so that an upgrade of Pebble changes no file
		CacheSize:          memory,                       // which memtables are taken from, too
		MemTableSize:       uint64(min(memory/4, 64<<20)),
		// Nothing ends a stall inside Pebble when flushes or compactions keep failing,
		// so these are out of reach and a commit waits in awaitRoom instead.
		MemTableStopWritesThreshold: 1 << 10,
		L0StopWritesThreshold:       math.MaxInt32,
		Logger:                      files.health,
		FS:                          files,
		Cleaner:                     remover{},
		EventListener: &pebble.EventListener{
			BackgroundError: files.health.backgroundError,
			FlushEnd:        files.health.flushEnded,
			CompactionEnd:   files.noteReplaced,
			// Reads return damage as an error. The default listener would also exit.
			DataCorruption: func(pebble.DataCorruptionInfo) {},
		},
	}
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	// A scan pays for each block. Up to this size a lookup loses nothing, since the index of a small table then has one level.
	o.Levels[0].BlockSize, o.Levels[0].IndexBlockSize = 8<<10, 16<<10
	o.Experimental.DisableIngestAsFlushable = func() bool { return true } // which would put tables in the log
	// A salvage reads tables whole, so no part of one may be dead.
	o.Experimental.EnableDeleteOnlyCompactionExcises = func() bool { return false }
	o.Experimental.SpanPolicyFunc = func(start []byte) (_ pebble.SpanPolicy, end []byte, _ error) {
		if bytes.Compare(start, topKeys) < 0 {
			end = topKeys
		}
		return pebble.SpanPolicy{}, end, nil
	}
	return o
}

// A remover deletes obsolete files, flushed logs among them. Pebble would keep those for reuse, and
// a salvage without the manifest would replay them over newer writes, which a compaction has
// numbered 0. Pebble reuses no log if its cleaner has the unexported method of an ArchiveCleaner.
type remover struct {
	pebble.DeleteCleaner
	noReuse // a level deeper, so that it adds that method alone
}

type noReuse struct{ pebble.ArchiveCleaner }

func (driver) Remove(_ context.Context, dir string) error { return disk.Remove(dir) }
