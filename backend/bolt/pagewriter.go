package bolt

import (
	"os"
	"reflect"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A commit of bbolt writes its pages in order, with a system call each, and syncs. Then it
// writes a meta page, and syncs again. A pageWriter takes the place of those writes, and
// leaves both syncs to bbolt. It does two things:
//
//   - It joins adjacent pages into one write, which costs the system a fraction of several.
//   - It hands the pages to the disk a few at a time. Otherwise the sync would queue thousands
//     at once, and a sync of the journal would wait behind them all.
//
// A page must not be held back past bbolt's first sync. So the writer counts the bytes
// that the transaction has allocated, and holds nothing once the last of them has come.

const (
	longestRun = 128 << 10
	// queueDepth is how many requests a commit leaves with the disk. A run counts as one
	// more for each requestSize bytes.
	queueDepth, requestSize = 48, 64 << 10
)

var runBuffers = sync.Pool{New: func() any { return new([longestRun]byte) }}

// A pageFile is where a pageWriter writes.
type pageFile interface {
	WriteAt(p []byte, at int64) (int, error)
	// WriteBack waits for the writes that the disk has been given, and gives it the rest.
	WriteBack() error
	Sync() error
}

type osPageFile struct{ *os.File }

func (f osPageFile) WriteBack() error { return disk.WriteBack(f.File) }

// A pageWriter serves one commit at a time.
type pageWriter struct {
	file    pageFile
	metaEnd int64 // the offset after the meta pages
	paced   bool  // the file's WriteBack works

	allocated func() int64 // the bytes of the commit under way, or nil
	taken     int64        // of those
	run       []byte       // adjacent pages that are not written yet
	runAt     int64
	queued    int // requests since the last WriteBack
}

// attach makes db write through w. bbolt has no option for that, so this sets a field that
// it does not export. It is only for knownVersion, whose order of writes and syncs w relies on.
func (w *pageWriter) attach(db *bbolt.DB) {
	type writeAt = func([]byte, int64) (int, error)
	// A sandbox may refuse WriteBack. Only before the first write can that be told from a write that has failed.
	w.metaEnd, w.paced = 2*int64(db.Info().PageSize), w.file.WriteBack() == nil
	if ops := reflect.ValueOf(db).Elem().FieldByName("ops"); ops.Kind() == reflect.Struct {
		if field := ops.FieldByName("writeAt"); field.IsValid() && field.Type() == reflect.TypeFor[writeAt]() {
			*(*writeAt)(field.Addr().UnsafePointer()) = w.writeAt
		}
	}
}

// commit commits a transaction. Unless w is attached to its database, bbolt does the writing.
func (w *pageWriter) commit(tx *bbolt.Tx) error {
	buffer := runBuffers.Get().(*[longestRun]byte)
	defer func() {
		*w = pageWriter{file: w.file, metaEnd: w.metaEnd, paced: w.paced}
		runBuffers.Put(buffer)
	}()
	w.run, w.allocated = buffer[:0], sync.OnceValue(func() int64 { // all are allocated before any is written
		stats := tx.Stats()
		return stats.GetPageAlloc()
	})
	return tx.Commit()
}

func (w *pageWriter) writeAt(p []byte, at int64) (int, error) {
	if at >= w.metaEnd && w.allocated != nil {
		return len(p), w.take(p, at)
	}
	if len(w.run) > 0 { // the count was too high, so bbolt's sync has missed these
		if err := w.flush(); err != nil {
			return 0, err
		}
		if err := w.file.Sync(); err != nil {
			return 0, err
		}
	}
	return w.file.WriteAt(p, at)
}

func (w *pageWriter) take(p []byte, at int64) error {
	// Runs end at multiples of their longest size, so that the page cache can keep each in one piece.
	if at != w.runAt+int64(len(w.run)) || at/longestRun != w.runAt/longestRun || len(w.run)+len(p) > longestRun {
		if err := w.flush(); err != nil {
			return err
		}
	}
	if w.taken += int64(len(p)); len(p) > longestRun {
		return w.write(p, at)
	}
	if len(w.run) == 0 {
		w.runAt = at
	}
	if w.run = append(w.run, p...); w.taken >= w.allocated() {
		return w.flush()
	}
	return nil
}

func (w *pageWriter) flush() error {
	run := w.run
	if w.run = run[:0]; len(run) == 0 {
		return nil
	}
	return w.write(run, w.runAt)
}

func (w *pageWriter) write(p []byte, at int64) error {
	if w.paced && w.queued >= queueDepth {
		// The system reports a failed write once, so bbolt's sync would not hear of it.
		if err := w.file.WriteBack(); err != nil {
			return err
		}
		w.queued = 0
	}
	w.queued += 1 + len(p)/requestSize
	_, err := w.file.WriteAt(p, at)
	return err
}
