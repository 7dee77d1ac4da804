package pebble

import (
	"context"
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
		if err := d.flush(ctx); err != nil {
			return err
		}
		for end := time.Now().Add(time.Second); d.hasObsoleteFiles() && time.Now().Before(end); {
			time.Sleep(time.Millisecond)
		}
		return nil
	})
}

// hasObsoleteFiles reports, after a flush, whether Pebble has yet to remove what it has replaced.
func (d *database) hasObsoleteFiles() bool {
	logs, _ := d.files.folder.Numbered(".log", 0) // a folder that cannot be listed is not worth the wait
	return len(logs) > 1 || d.db.Metrics().Table.ObsoleteCount > 0
}

// Preallocate does nothing. Pebble would take a whole memtable's room for each log,
// which on a tight disk is more than a flush and a compaction give back.
func (*file) Preallocate(int64, int64) error { return nil }
