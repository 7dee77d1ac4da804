package badger

import (
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// A scrubber checks tables before a compaction reads them. A compaction checks nothing:
// it panics on a damaged block, or drops the rest of the table.
type scrubber struct {
	db  *badger.DB
	dir string

	passedLog uint64 // the write-ahead log for which beforeCommit last found no damage
	checked   map[uint64]time.Time
}

// beforeCommit checks level 0 and the level that it is merged into, if the flush of the
// memtable that has the given log may set off that compaction.
func (s *scrubber) beforeCommit(log uint64) error {
	if log == s.passedLog {
		return nil
	}
	tables := s.db.Tables() // by level
	below := slices.IndexFunc(tables, func(t badger.TableInfo) bool { return t.Level > 0 })
	if below < 0 {
		below = len(tables)
	}
	if below+maxLogs >= s.db.Opts().NumLevelZeroTables {
		end := below
		for end < len(tables) && tables[end].Level == tables[below].Level {
			end++
		}
		if err := s.check(tables[:end]); err != nil {
			return err
		}
	}
	s.passedLog = log
	return nil
}

// check skips the tables that it has just checked, so that a backlog is not read over and over.
func (s *scrubber) check(tables []badger.TableInfo) error {
	const fresh = 2 * time.Second
	checked := make(map[uint64]time.Time, len(tables))
	for _, t := range tables {
		if checked[t.ID] = s.checked[t.ID]; time.Since(checked[t.ID]) < fresh {
			continue
		}
		if _, err := readTable(s.dir, t.ID, options.OnBlockRead); err != nil && inUse(s.db, t.ID) {
			return err
		}
		checked[t.ID] = time.Now()
	}
	s.checked = checked
	return nil
}
