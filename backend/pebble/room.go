package pebble

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// Room returns the free bytes below which commits are refused. Pebble reuses no room inside its files.
func (*database) Room(context.Context) (reusable, needed int64) { return 0, reserve }

// Reclaim gives room back to the disk before it returns: that of deleted records, if it
// is worth a compaction, and that of the logs. No commit may run beside it.
func (d *database) Reclaim(ctx context.Context) error {
	return d.do(ctx, func() error {
		if d.readOnly {
			return nil
		}
		d.reclaimer.finished.Wait()
		if err := disk.NeedToWrite(d.files.folder.Dir(), reserve/4); err != nil {
			return err
		}
		if embedded.WorthReclaimingNow(d.files.folder.Dir(), d.reclaimer.garbage.Load()) {
			d.reclaimer.garbage.Store(0)
			if err := d.reclaimer.compact(); err != nil {
				return err
			}
		}
		if err := d.emptyOldLogs(ctx); err != nil {
			return err
		}
		// Pebble removes the tables that it has replaced in the background.
		for end := time.Now().Add(time.Second); d.db.Metrics().Table.ObsoleteCount > 0 && time.Now().Before(end); {
			time.Sleep(time.Millisecond)
		}
		return nil
	})
}

// emptyOldLogs flushes, and then cuts down the logs that Pebble keeps only to overwrite them later.
func (d *database) emptyOldLogs(ctx context.Context) error {
	// The flush starts a new log, and makes all that are here now obsolete.
	names, err := d.files.folder.List()
	if err != nil {
		return err
	}
	flushed, err := d.db.AsyncFlush()
	if err != nil {
		return err
	}
	select {
	case <-flushed:
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Minute): // it keeps failing, which a commit will report
		return nil
	}
	if !d.files.mayChange() { // the flush may have been dropped
		return d.files.health.failure()
	}
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return !isLog(name) }) {
		d.files.inventory.Forget(name)
		_ = os.Truncate(filepath.Join(d.files.folder.Dir(), name), 0) // it may have been renamed or removed
	}
	return nil
}

// Preallocate does nothing. Pebble would take a whole memtable's room for each log,
// which on a tight disk is more than a flush and a compaction give back.
func (*file) Preallocate(int64, int64) error { return nil }
