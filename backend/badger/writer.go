package badger

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// maxLogs is how many memtables, each with its log, there may be when a commit starts.
const maxLogs = 2

// A writer commits to a database. Badger exits the process or waits for ever when it
// cannot write, so the writer makes sure beforehand that it can.
type writer struct {
	db        *badger.DB
	build     build
	folder    *embedded.Folder
	monitor   *monitor
	watermark embedded.Watermark
	failed    atomic.Pointer[error]

	// One commit, check or reclaim has the turn at a time, and with it the fields below.
	turn      chan struct{}
	watch     *watch
	reclaimer *reclaimer
	scrubber  *scrubber
	written   int64 // since the opening
	unsynced  bool  // the name of a log may not be durable
}

func newWriter(folder *embedded.Folder, o badger.Options, b build) (w *writer, err error) {
	w = &writer{build: b, folder: folder, watch: newWatch(folder), turn: make(chan struct{}, 1)}
	w.monitor = &monitor{folder: folder, collected: func(number uint32) { w.watch.inventory.Forget(valueLogName(uint64(number))) }}
	if w.watermark, err = embedded.OpenWatermark(folder); err != nil {
		return nil, err
	}
	if o.Logger = w.monitor; b.unknown {
		o.Logger = wary{w.monitor}
	}
	w.monitor.foreground.Store(true)
	w.db, err = start(o)
	w.monitor.foreground.Store(false)
	if err != nil {
		return nil, errors.Join(err, w.watermark.Close())
	}
	w.watch.db = w.db
	if !b.unknown {
		w.monitor.buffers.watch(w.db)
	}
	w.scrubber = &scrubber{db: w.db, dir: folder.Dir()}
	w.reclaimer = newReclaimer(w.db, folder)
	if b.unknown {
		w.reclaimer.collecting = w.watch.forgetOldValueLogs
	}
	if err := cmp.Or(w.followLogs(), w.watch.checkManifest()); err != nil {
		return nil, errors.Join(err, w.close())
	}
	w.turn <- struct{}{}
	w.endTurnAfter(w.reclaimer.collectValueLogs) // the one that was being written could not be collected before
	return w, nil
}

// fail ends all commits. After a failed write Badger may lack a memtable, and would exit.
func (w *writer) fail(err error) error {
	w.failed.CompareAndSwap(nil, new(fmt.Errorf("badger has failed; close and reopen the store: %w", disk.Unflatten(err))))
	return w.failure()
}

func (w *writer) failure() error {
	if err := w.failed.Load(); err != nil {
		return *err
	}
	return nil
}

func (w *writer) takeTurn(ctx context.Context) error {
	return w.monitor.await(ctx, func() bool {
		select {
		case w.turn <- struct{}{}:
			return true
		case <-time.After(10 * time.Millisecond):
			return false
		}
	})
}

func (w *writer) endTurn() { <-w.turn }

// endTurnAfter hands the turn to upkeep, in the background.
func (w *writer) endTurnAfter(upkeep func() error) {
	go func() {
		defer w.endTurn()
		// A flush that is under way must not fail inside the upkeep, which cannot undo that.
		if w.awaitLogs(context.Background(), 1) != nil || needToWrite(w.folder.Dir(), reserve/4) != nil {
			return
		}
		if err := cmp.Or(w.heeding(func() error { return closeguard.Faults(upkeep) }), w.followLogs()); err != nil {
			_ = w.fail(err) // the next commit reports it
		}
	}()
}

// heeding runs a write, and also returns a failure of it that Badger has only logged.
func (w *writer) heeding(write func() error) error {
	if w.build.unknown { // what was logged between writes, as by a read of a damaged value, is no failed sync
		w.monitor.unreported.Store(nil)
	}
	return cmp.Or(write(), take(&w.monitor.unreported))
}

func (w *writer) apply(ctx context.Context, ops []backend.Op) error {
	if err := w.takeTurn(ctx); err != nil {
		return err
	}
	reclaim := false
	defer func() {
		if reclaim {
			w.endTurnAfter(func() error { return w.reclaimer.reclaim(w.scrubber) })
		} else {
			w.endTurn()
		}
	}()
	if err := cmp.Or(w.watch.check(false), w.failure()); err != nil {
		return err
	}
	if err := cmp.Or(disk.NeedToApply(w.folder.Dir(), reserve, ops), needToMap()); err != nil {
		reclaim = errors.Is(err, backend.ErrNoSpace) && w.reclaimer.due()
		return err
	}
	if err := w.awaitLogs(ctx, maxLogs); err != nil {
		return fmt.Errorf("badger cannot make room for a commit: %w", err)
	}
	if err := w.scrubber.beforeCommit(w.watch.log.Number); err != nil {
		return err
	}
	if err := w.commit(ops); err != nil {
		return err
	}
	reclaim = w.reclaimer.due()
	return nil
}

// awaitLogs waits for flushes until there are at most n write-ahead logs.
func (w *writer) awaitLogs(ctx context.Context, n uint64) error {
	if w.watch.log.Number <= n {
		return nil
	}
	oldest := w.folder.Path(fmt.Sprintf("%05d.mem", w.watch.log.Number-n)) // they are flushed in order
	err := w.monitor.await(ctx, func() bool {
		// Badger empties a log before it removes it, which may fail.
		if info, err := os.Stat(oldest); err != nil || info.Size() == 0 {
			return true
		}
		time.Sleep(time.Millisecond)
		return w.monitor.gaveUp.Load()
	})
	if w.monitor.gaveUp.Load() {
		return backend.ErrClosed
	}
	return err
}

// commit uses a transaction, because Badger's WriteBatch is not atomic.
func (w *writer) commit(ops []backend.Op) error {
	txn := w.db.NewTransaction(true)
	defer txn.Discard()
	garbage := w.reclaimer.garbage + estimateFreed(txn, ops)
	err := txn.Set([]byte{garbageKey}, binary.AppendVarint(nil, garbage))
	for _, op := range ops {
		w.written += int64(len(op.Key) + min(len(op.Value), valueThreshold) + maxEntryHeader)
		if op.Value == nil {
			err = cmp.Or(err, txn.Delete(stored(op.Key)))
		} else {
			err = cmp.Or(err, txn.Set(stored(op.Key), op.Value))
		}
	}
	if err != nil {
		return err
	}
	w.written += maxEntryHeader
	version := txn.ReadTs() + 1
	w.monitor.foreground.Store(true)
	defer w.monitor.foreground.Store(false)
	if err := w.heeding(txn.Commit); err != nil {
		return w.fail(err)
	}
	w.reclaimer.garbage = garbage
	if err := cmp.Or(w.followLogs(), w.watch.checkLogs(false)); err != nil {
		return err
	}
	if err := w.build.finishSync(w.folder.Path(w.watch.log.Name)); err != nil {
		return w.fail(err)
	}
	w.watermark.Raise(version)
	return nil
}

// followLogs watches the logs that Badger has started, and syncs their names, which it does not.
func (w *writer) followLogs() error {
	started, err := w.watch.adoptLogs()
	if w.unsynced = w.unsynced || started || err != nil; err == nil && w.unsynced {
		err = disk.SyncDir(w.folder.Dir())
		w.unsynced = err != nil
	}
	return err
}

// close returns without waiting if Badger cannot be closed safely yet. It is closed
// as soon as it can be, and the folder stays locked until then.
func (w *writer) close() error {
	w.monitor.closing.Store(true)
	closed := make(chan error, 1)
	go func() {
		w.turn <- struct{}{}
		flush := min(2*w.written, 2*w.db.Opts().MemTableSize)
		w.monitor.hold(func() error { return disk.Need(w.folder.Dir(), flush) })
		w.monitor.buffers.stop()
		err := disk.Unflatten(closeguard.Faults(w.db.Close))
		if logs, unlisted := w.folder.Numbered(".mem", 0); err == nil && unlisted == nil && len(logs) == 0 {
			_ = os.Remove(w.folder.Path(openMark)) // if it stays, the next opening looks for what a kill leaves
		}
		closed <- errors.Join(err, w.watermark.Close(), w.folder.Unlock())
	}()
	var err error
	stuck := w.monitor.await(context.Background(), func() bool {
		select {
		case err = <-closed:
			return true
		case <-time.After(10 * time.Millisecond):
			return false
		}
	})
	if stuck != nil {
		return fmt.Errorf("badger stays open, with its commits in its log, until it can write: %w", stuck)
	}
	return err
}
