package badger

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	// openMark is a file that is there from a writer's Open until its clean Close.
	openMark = "LOCK"
	// discardName is the file in which Badger counts the dead bytes of each value log.
	discardName = "DISCARD"
)

// A survey is what a folder holds before Badger opens it.
//
// Badger takes damage to a log or to its MANIFEST for a torn write. It cuts the file off
// there and deletes the tables that it has not heard of, even when it is read-only. It
// panics on a damaged table in goroutines of its own, or reads past it to an older value.
// So the survey reads all of these first, and fails if recovery would lose a commit.
type survey struct {
	folder        *embedded.Folder
	tables        map[uint64]badger.TableManifest
	needsRecovery bool

	flushed     uint64   // the newest version in the tables
	firstLogged uint64   // the oldest version that a commit in the write-ahead logs has
	reached     uint64   // the newest version in either
	logged      []entry  // what the write-ahead logs have committed
	pointing    []uint64 // the tables that point into value logs
}

func surveyFolder(folder *embedded.Folder) (s *survey, err error) {
	s = &survey{folder: folder, firstLogged: math.MaxUint64}
	if s.tables, err = listTables(folder.Dir()); err != nil {
		return nil, err
	}
	for id := range s.tables {
		t, err := readTable(folder.Dir(), id, options.OnBlockRead)
		if err != nil {
			return nil, err
		}
		s.flushed = max(s.flushed, t.MaxVersion())
		if hasPointers(t) {
			s.pointing = append(s.pointing, id)
		}
	}
	s.reached = s.flushed
	if err := cmp.Or(s.checkHeaders(), s.readLogs()); err != nil {
		return nil, err
	}
	_, err = os.Stat(folder.Path(openMark))
	s.needsRecovery = s.needsRecovery || err == nil
	return s, cmp.Or(s.checkUnlisted(err == nil), embedded.CheckWatermark(folder, s.reached), s.checkValueLogs())
}

// listed returns the tables that the MANIFEST names.
func (s *survey) listed() []uint64 { return slices.Collect(maps.Keys(s.tables)) }

// checkHeaders finds the damage that Badger would meet only after it has begun to write.
func (s *survey) checkHeaders() error {
	registry, err := badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: s.folder.Dir(), ReadOnly: true})
	if err != nil {
		return fmt.Errorf("%s: %w", badger.KeyRegistryFileName, err)
	}
	_ = registry.Close() // it was only read
	names, err := s.folder.List()
	for _, name := range names {
		if !isLog(name) {
			continue
		}
		keyID, err := readStart(s.folder.Path(name), 8)
		if err != nil {
			return err
		}
		if len(keyID) == 8 && binary.BigEndian.Uint64(keyID) != 0 {
			return fmt.Errorf("the header of the log %s names a key, but nothing is encrypted", name)
		}
		s.needsRecovery = s.needsRecovery || len(keyID) == 0
	}
	return err
}

func isLog(name string) bool { return filepath.Ext(name) == ".mem" || filepath.Ext(name) == ".vlog" }

func (s *survey) readLogs() error {
	files, err := s.folder.Numbered(".mem", 0)
	for i, file := range files {
		s.needsRecovery = true
		log, err := readWriteAheadLog(s.folder.Path(file.Name))
		if err != nil {
			return err
		}
		for _, e := range log.committed {
			if s.reached = max(s.reached, e.version()); e.flags&inCommit != 0 {
				s.firstLogged = min(s.firstLogged, e.version())
			}
		}
		s.logged = append(s.logged, log.committed...)
		// Only the very last commit can be torn, because each is synced before the next begins.
		later := func(e entry) bool { return e.sound && e.version() > s.reached+1 }
		if log.damaged && (i < len(files)-1 || slices.ContainsFunc(log.rest, later)) {
			return fmt.Errorf("the log %s fails a checksum before its end", file.Name)
		}
	}
	return err
}

// checkUnlisted looks at the tables that the MANIFEST does not name. A kill during a flush
// or a compaction leaves such tables, but their writes are elsewhere too.
func (s *survey) checkUnlisted(killed bool) error {
	files, err := s.folder.Numbered(".sst", 0)
	for _, file := range files {
		if _, listed := s.tables[file.Number]; listed {
			continue
		}
		s.needsRecovery = true
		t, err := readTable(s.folder.Dir(), file.Number, options.NoVerification)
		if disk.IsRefusal(err) {
			return err
		} else if err != nil && (killed || isEmpty(s.folder.Path(file.Name))) { // it was not finished
			continue
		}
		if !killed || t.MaxVersion() > s.flushed && (t.MaxVersion() < s.firstLogged || t.MaxVersion() > s.reached) {
			return fmt.Errorf("the MANIFEST of Badger does not list %s", file.Name)
		}
	}
	return err
}

func isEmpty(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Size() == 0
}

// prepareToWrite leaves a folder in which Badger's recovery can neither fail halfway nor cut off a value.
func prepareToWrite(folder *embedded.Folder, s *survey) error {
	names, err := folder.List()
	if err != nil {
		return err
	}
	var useless []string
	for _, name := range names {
		path := folder.Path(name)
		if !isLog(name) && filepath.Ext(name) != ".sst" && name != discardName && name != badger.ManifestFilename {
			continue
		}
		f, err := os.OpenFile(path, os.O_RDWR, 0) // Badger exits the process over some that it may not write
		if err != nil {
			return err
		}
		info, err := f.Stat()
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
		// A kill can leave a log of no length, which fails Badger's Open.
		if isLog(name) && info.Size() == 0 || name == discardName && !usableDiscardCounts(path, info) {
			useless = append(useless, path)
		}
	}
	err = os.WriteFile(folder.Path(openMark), nil, disk.FileMode)
	for _, path := range useless {
		err = cmp.Or(err, os.Remove(path))
	}
	return cmp.Or(err, s.shieldValueLog())
}

// usableDiscardCounts reports whether the file has its size and the zeros that end its list.
func usableDiscardCounts(path string, info fs.FileInfo) bool {
	_, ended, err := discardCounts(path)
	return err != nil || ended && info.Size()%(1<<20) == 0
}

// shieldValueLog keeps Badger from cutting off the newest value log at a damaged value.
// It starts an empty log after that one, since Badger only ever cuts the newest.
func (s *survey) shieldValueLog() error {
	logs, err := s.folder.Numbered(".vlog", 0)
	if err != nil || len(logs) == 0 {
		return err
	}
	newest := logs[len(logs)-1]
	end, whole, err := checkValueLog(s.folder.Path(newest.Name))
	if err != nil || whole {
		return err
	}
	used, err := s.pointsTo(func(p pointer) bool { return uint64(p.log) == newest.Number && int64(p.offset) >= end })
	if err != nil || !used { // it is a torn write
		return err
	}
	return os.WriteFile(s.folder.Path(valueLogName(newest.Number+1)), make([]byte, logHeaderSize), disk.FileMode)
}

func valueLogName(number uint64) string { return fmt.Sprintf("%06d.vlog", number) }

// pointsTo reports whether any record's pointer matches.
func (s *survey) pointsTo(matches func(pointer) bool) (found bool, err error) {
	err = s.eachEntry(s.listed(), func(e entry) {
		p, ok := pointerOf(e.flags, e.value)
		found = found || ok && matches(p)
	})
	return found, err
}
