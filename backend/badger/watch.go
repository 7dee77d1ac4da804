package badger

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// A watch notices when files are taken from under Badger, which holds them all open
// and would go on committing to them. A writer uses it only during its turn.
type watch struct {
	folder    *embedded.Folder
	inventory *embedded.Inventory
	db        *badger.DB // a writer's, whose tables and MANIFEST change by themselves

	log, valueLog embedded.NumberedFile // those being written
	manifest      fs.FileInfo
	manifestStart []byte
}

func newWatch(folder *embedded.Folder) *watch {
	return &watch{folder: folder, inventory: embedded.NewInventory(folder)}
}

// adoptAll starts the watch of a reader, under which nothing changes.
func (w *watch) adoptAll() error {
	for _, extension := range []string{".sst", ".vlog", ".mem"} {
		files, err := w.folder.Numbered(extension, 0)
		for _, file := range files {
			err = cmp.Or(err, w.inventory.Adopt(file.Name))
		}
		if err != nil {
			return err
		}
	}
	if err := w.inventory.Adopt(badger.ManifestFilename); !errors.Is(err, fs.ErrNotExist) { // a salvage needs none
		return err
	}
	return nil
}

// adoptLogs follows Badger to the logs that it has started, and reports whether there are any.
func (w *watch) adoptLogs() (started bool, err error) {
	if err := w.folder.Check(); err != nil {
		return false, err
	}
	logs, err := w.folder.Numbered(".mem", w.log.Number+1)
	if err != nil {
		return false, err
	}
	if len(logs) > 0 {
		w.inventory.Forget(w.log.Name) // it goes once it is flushed
		w.log = logs[len(logs)-1]
		if err := w.inventory.Adopt(w.log.Name); err != nil {
			return false, err
		}
	}
	valueLogs, err := w.folder.Numbered(".vlog", w.valueLog.Number+1)
	for _, file := range valueLogs {
		if info, err := os.Stat(w.folder.Path(w.valueLog.Name)); err == nil { // it was trimmed to what it holds
			w.inventory.Resize(w.valueLog.Name, info.Size())
		}
		w.valueLog = file
		err = cmp.Or(err, w.inventory.Adopt(file.Name))
	}
	return len(logs)+len(valueLogs) > 0, err
}

// forgetOldValueLogs leaves all but the value log being written to the check at the next
// opening. It is for a Badger that does not say which of them it collects.
func (w *watch) forgetOldValueLogs() {
	w.inventory.ForgetAll(func(name string) bool { return filepath.Ext(name) == ".vlog" && name != w.valueLog.Name })
}

// check returns an error that wraps backend.ErrCorrupt if a file is lost. Unless it is
// thorough, it examines only the files being written, and looks for the names of the rest.
func (w *watch) check(thorough bool) error {
	if err := w.checkLogs(thorough); err != nil || w.db == nil {
		return err
	}
	return w.checkTables(thorough)
}

// checkLogs is the part of check that tells whether a commit has reached the folder.
func (w *watch) checkLogs(thorough bool) error {
	err := w.inventory.Check(func(name string) bool { return thorough || name == w.log.Name || name == w.valueLog.Name })
	if err != nil || w.db == nil {
		return err
	}
	return w.checkManifest()
}

// checkManifest allows for Badger's own rewrite of the file, which starts it with another record.
func (w *watch) checkManifest() error {
	path := w.folder.Path(badger.ManifestFilename)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return embedded.Lost(path, "deleted or moved")
	} else if err != nil {
		return err
	}
	if w.manifest != nil && os.SameFile(info, w.manifest) && info.Size() >= w.manifest.Size() {
		w.manifest = info
		return nil
	}
	start, err := readStart(path, 16) // the magic, and the length and checksum of the first record
	if err != nil {
		return err
	}
	if w.manifest != nil {
		if _, err := listTables(w.folder.Dir()); errors.Is(err, backend.ErrCorrupt) || len(start) < 16 || bytes.Equal(start, w.manifestStart) {
			return embedded.Lost(path, "replaced or cut short")
		}
	}
	w.manifest, w.manifestStart = info, start
	return nil
}

func (w *watch) checkTables(thorough bool) error {
	tables := w.db.Tables()
	names, _ := w.folder.List() // it only saves work, and needs a file descriptor that may not be free
	for _, t := range tables {
		name, fate := table.IDToFilename(t.ID), ""
		if _, listed := slices.BinarySearch(names, name); listed && !thorough {
			continue
		}
		switch info, err := os.Stat(w.folder.Path(name)); {
		case errors.Is(err, fs.ErrNotExist):
			fate = "deleted or moved"
		case err != nil:
			return err
		case info.Size() < int64(t.UncompressedSize)+int64(t.IndexSz):
			fate = "cut short"
		}
		if fate != "" && inUse(w.db, t.ID) {
			return embedded.Lost(name, fate)
		}
	}
	return nil
}

// inUse reports whether no compaction has done away with a table.
func inUse(db *badger.DB, id uint64) bool {
	return slices.ContainsFunc(db.Tables(), func(t badger.TableInfo) bool { return t.ID == id })
}
