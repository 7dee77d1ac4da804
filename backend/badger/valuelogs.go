package badger

import (
	"fmt"
	"hash/maphash"
	"os"

	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

// checkValueLogs returns an error if a value lies in a log that is missing or empty. Badger
// keeps no list of those logs, and would give the number of the newest to another.
//
// A pointer to a log that is gone is not enough: pointers outlive the collection of their
// log until a compaction meets them. It must also be the newest entry of its key.
func (s *survey) checkValueLogs() error {
	present, err := s.filledValueLogs()
	if err != nil {
		return err
	}
	type suspect struct {
		version uint64
		log     uint32
	}
	// The keys are hashed because they can be long.
	seed, suspects := maphash.MakeSeed(), map[uint64]suspect{}
	err = s.eachEntry(s.pointing, func(e entry) {
		if p, ok := pointerOf(e.flags, e.value); ok && !present[p.log] {
			if key := maphash.Bytes(seed, y.ParseKey(e.key)); e.version() >= suspects[key].version {
				suspects[key] = suspect{e.version(), p.log}
			}
		}
	})
	if err != nil || len(suspects) == 0 {
		return err
	}
	err = s.eachEntry(s.listed(), func(e entry) {
		key := maphash.Bytes(seed, y.ParseKey(e.key))
		old, suspected := suspects[key]
		p, points := pointerOf(e.flags, e.value)
		moved := e.version() == old.version && (!points || present[p.log]) // a collection keeps the version
		if suspected && (e.version() > old.version || moved) {
			delete(suspects, key)
		}
	})
	if err != nil || len(suspects) == 0 {
		return err
	}
	var newest uint32
	for _, lost := range suspects {
		newest = max(newest, lost.log)
	}
	return fmt.Errorf("the value log %s is missing or empty, and %d large values cannot be read: put it back",
		valueLogName(uint64(newest)), len(suspects))
}

// filledValueLogs returns the numbers of the value logs that have more than a header.
func (s *survey) filledValueLogs() (map[uint32]bool, error) {
	logs, err := s.folder.Numbered(".vlog", 0)
	filled := map[uint32]bool{}
	for _, log := range logs {
		info, err := os.Stat(s.folder.Path(log.Name))
		if err != nil {
			return nil, err
		}
		filled[uint32(log.Number)] = info.Size() > logHeaderSize
	}
	return filled, err
}

// hasPointers tells, without a walk, whether a table points into a value log. The size that
// it records includes those values, and is otherwise within a few bytes of the file's.
func hasPointers(t *table.Table) bool {
	difference := int64(t.OnDiskSize()) - t.Size() // the recorded size may have overflowed
	return max(difference, -difference) > valueThreshold/2
}

// eachEntry visits the committed entries of the write-ahead logs, and the entries of some tables.
func (s *survey) eachEntry(tables []uint64, visit func(entry)) error {
	for _, e := range s.logged {
		visit(e)
	}
	for _, id := range tables {
		t, err := readTable(s.folder.Dir(), id, options.NoVerification)
		if err != nil {
			return err
		}
		it := t.NewIterator(0)
		for it.Rewind(); it.Valid(); it.Next() {
			value := it.Value()
			visit(entry{flags: value.Meta, key: it.Key(), value: value.Value})
		}
		_ = it.Close() // the table is only in memory
	}
	return nil
}
