// Package badger is the engine "badger": one Badger database per bucket.
// Import it for its side effect:
//
//	import _ "github.com/ringshard/ringshard/backend/badger"
//
// On Windows, where Badger does not sync, a bucket opens only for reading.
package badger

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

func init() { backend.Register("badger", driver{thisBuild()}) }

const (
	minMemTable = 1 << 20
	maxMemTable = 16 << 20
	// Larger values go to the value log, and count as a pointer in a commit.
	valueThreshold = 16 << 10
	maxValue       = 33 << 20
	valueLogSize   = maxValue + 1<<20
	// Badger writes through memory maps, where a full disk kills the process.
	// No commit starts without this much to spare for flushes and compactions.
	reserve = 96 << 20
)

type driver struct{ build }

func (driver) Traits() backend.Traits { return backend.Traits{Medium: backend.InFiles} }

func (d driver) Create(ctx context.Context, dir string, c backend.Config) (backend.Backend, error) {
	if err := d.mayWrite(); err != nil {
		return nil, err
	}
	err := disk.Create(dir, func(temp string) error {
		if err := cmp.Or(disk.NeedToRead(0), needToWrite(filepath.Dir(temp), reserve), os.Mkdir(temp, disk.DirMode)); err != nil {
			return err
		}
		db, err := start(settings(temp, minMemTable))
		if err != nil {
			return err
		}
		return disk.Unflatten(errors.Join(db.Close(), disk.SyncDir(temp)))
	})
	if err != nil {
		return nil, err
	}
	return d.Open(ctx, dir, c)
}

// needToWrite returns an error unless Badger can make a few files, of n bytes in all.
func needToWrite(dir string, n int64) error { return cmp.Or(disk.NeedToWrite(dir, n), needToMap()) }

// needToMap returns an error unless the process's limits allow for Badger's largest
// file, a value log, which it makes and maps at twice its size.
func needToMap() error {
	return cmp.Or(disk.NeedFileSize(2*valueLogSize), disk.NeedAddressSpace(4*valueLogSize))
}

func (dr driver) Open(ctx context.Context, dir string, c backend.Config) (backend.Backend, error) {
	if err := dr.mayWrite(); err != nil && !c.ReadOnly {
		return nil, err
	}
	folder, err := embedded.Lock(ctx, dir, c.ReadOnly)
	if err != nil {
		return nil, err
	}
	d := &database{folder: folder, checksummed: c.Intact != nil, limits: limitsFor(minMemTable)}
	err = d.open(c, dr.build)
	if c.Salvage && (errors.Is(err, backend.ErrCorrupt) || errors.Is(err, syscall.EIO)) {
		err = d.openShadow(salvageable)
	}
	if err == nil {
		err = d.watchFiles()
	}
	if err != nil {
		return nil, errors.Join(err, folder.Unlock())
	}
	return d, nil
}

func (d *database) open(c backend.Config, b build) error {
	names, err := d.folder.List() // Badger keeps them all open
	if err := cmp.Or(err, disk.NeedToRead(len(names))); err != nil {
		return err
	}
	o := settings(d.folder.Dir(), memTableSize(d.folder.Dir(), c.Memory))
	d.limits = limitsFor(o.MemTableSize)
	found, err := surveyFolder(d.folder)
	switch {
	case err != nil:
		return disk.DamageUnlessRefused(err)
	case c.ReadOnly && found.needsRecovery:
		return d.openShadow(committed)
	case c.ReadOnly:
		d.db, err = start(o.WithReadOnly(true))
		return err
	}
	if err := needToWrite(d.folder.Dir(), 4*o.MemTableSize); err != nil {
		return err
	}
	if err := prepareToWrite(d.folder, found); err != nil {
		return disk.DamageUnlessRefused(err)
	}
	if d.writer, err = newWriter(d.folder, o, b); err == nil {
		d.db = d.writer.db
	}
	return err
}

// watchFiles ends the opening, or else closes Badger.
func (d *database) watchFiles() (err error) {
	if d.writer != nil {
		d.watch = d.writer.watch
		return nil
	}
	d.watch = newWatch(d.folder)
	if err = d.watch.adoptAll(); err != nil {
		return errors.Join(err, d.db.Close(), os.RemoveAll(d.shadow))
	}
	return nil
}

// start opens Badger itself.
func start(o badger.Options) (db *badger.DB, err error) {
	err = closeguard.Faults(func() (err error) {
		db, err = badger.Open(o)
		return err
	})
	if err == nil {
		return db, nil
	}
	if err = disk.Unflatten(err); disk.IsRefusal(err) || errors.Is(err, backend.ErrCorrupt) {
		return nil, err
	}
	reason, _, _ := strings.Cut(err.Error(), "\n") // the rest is a stack trace
	return nil, disk.DamageUnlessRefused(errors.New(reason))
}

func settings(dir string, memTableSize int64) badger.Options {
	o := badger.DefaultOptions(dir)
	o.BypassLockGuard = true // the folder is locked before it is surveyed
	o.SyncWrites = true
	o.Logger = nil
	o.MetricsEnabled = false
	o.DetectConflicts = false // there is one writer
	// Uncompressed blocks are read in place, so no cache is needed.
	o.Compression, o.BlockCacheSize = options.None, 0
	o.MemTableSize = memTableSize
	// Nothing ends a stall inside Badger when flushes keep failing, so this is out of
	// reach and a commit waits in awaitRoom instead.
	o.NumMemtables = 64
	o.NumCompactors = 2
	// With small memtables a deep level 0 saves much rewriting, as long as its compaction fits the
	// reserve. Buckets fill at one pace, and with one depth they would all take the memory for it at once.
	o.NumLevelZeroTables = min(8+int(crc32.ChecksumIEEE([]byte(dir))%5), int(5*maxMemTable/memTableSize))
	o.NumLevelZeroTablesStall = o.NumLevelZeroTables + 10
	o.BaseTableSize = 1 << 20
	o.VerifyValueChecksum = true // without it, a damaged length leaves the log locked, and Close waits for ever
	o.ValueThreshold = valueThreshold
	o.ValueLogFileSize = valueLogSize
	return o
}

// memTableSize fits the budget, but also any log that a crash left: Badger exits
// the process if a log does not fit the memtable that it is replayed into.
func memTableSize(dir string, budget int64) int64 {
	size := min(max(budget/2, minMemTable), maxMemTable)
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
