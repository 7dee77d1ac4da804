package badger

import (
	"encoding/binary"
	"errors"
	"os"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// Two keys lie outside the prefix of the caller's.
const (
	// garbageKey holds the reclaimer's count. Every commit sets it, so that the newest
	// version is always in the files, even when a compaction drops that commit's deletes.
	garbageKey = 'g'
	// triggerKey is set only to be dropped, which is the one way to make Badger flush.
	triggerKey = 'f'
)

// A reclaimer gives back the room of deleted records and of overwritten large values.
// Badger learns that a value is dead only when a compaction meets its old pointer.
type reclaimer struct {
	db      *badger.DB
	folder  *embedded.Folder
	garbage int64 // bytes freed since the last reclaim, by estimate
	used    int64 // as last measured
	// collecting, if set, runs before Badger may remove a value log.
	collecting func()
}

func newReclaimer(db *badger.DB, folder *embedded.Folder) *reclaimer {
	r := &reclaimer{db: db, folder: folder}
	_ = db.View(func(txn *badger.Txn) error { // without the key, the count starts at 0
		item, err := txn.Get([]byte{garbageKey})
		if err != nil {
			return err
		}
		return item.Value(func(v []byte) error { r.garbage, _ = binary.Varint(v); return nil })
	})
	return r
}

// estimateFreed returns about how many bytes ops will free that no ordinary compaction will soon find.
func estimateFreed(txn *badger.Txn, ops []backend.Op) int64 {
	return embedded.EstimateFreed(ops, func(op backend.Op) int64 {
		old, err := txn.Get(stored(op.Key))
		switch {
		case err != nil:
			return 0
		case op.Value == nil || old.EstimatedSize() >= valueThreshold:
			return old.EstimatedSize()
		}
		return old.ValueSize() - int64(len(op.Value))
	})
}

func (r *reclaimer) due() bool {
	if !embedded.WorthReclaiming(r.folder.Dir(), reserve, r.garbage, r.used) {
		return false
	}
	r.used = 0
	for _, t := range r.db.Tables() {
		r.used += int64(t.OnDiskSize) // which counts the values that it points to
	}
	return embedded.WorthReclaiming(r.folder.Dir(), reserve, r.garbage, r.used)
}

// reclaim merges all tables into one level, and collects the value logs. An error
// means that Badger cannot go on.
func (r *reclaimer) reclaim(scrubber *scrubber) error {
	if err := scrubber.check(r.db.Tables()); disk.IsRefusal(err) {
		return nil // the next commit tries again
	} else if err != nil {
		return err
	}
	r.garbage, r.used = 0, 0
	err := r.db.Update(func(txn *badger.Txn) error {
		return errors.Join(txn.Set([]byte{triggerKey}, nil), txn.Set([]byte{garbageKey}, nil))
	})
	if err != nil {
		return err
	}
	if err := r.db.DropPrefix([]byte{triggerKey}); err != nil {
		return err
	}
	_ = r.db.Flatten(1) // a compaction that fails leaves its tables as they were
	return r.collectValueLogs()
}

// collectValueLogs has Badger rewrite the logs that are half dead. It copies a log's live
// values only up to the first damage and then deletes it, and it chooses the logs itself.
// So none is collected unless all that it might choose are whole.
func (r *reclaimer) collectValueLogs() error {
	const ratio = 0.5
	counts, _, _ := discardCounts(r.folder.Path(discardName)) // without them, there is nothing to choose
	candidates := 0
	for number, dead := range counts {
		path := r.folder.Path(valueLogName(number))
		if info, err := os.Stat(path); err != nil || dead < info.Size()/4 { // a compaction may yet raise the count
			continue
		}
		if _, whole, _ := checkValueLog(path); !whole {
			return nil
		}
		candidates++
	}
	if candidates > 0 && r.collecting != nil {
		r.collecting()
	}
	for ; candidates > 0 && needToWrite(r.folder.Dir(), reserve/4) == nil; candidates-- {
		if err := r.db.RunValueLogGC(ratio); errors.Is(err, badger.ErrNoRewrite) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// discardCounts reads the dead bytes of each value log, and reports whether zeros end the list.
func discardCounts(path string) (counts map[uint64]int64, ended bool, err error) {
	data, err := os.ReadFile(path)
	counts = map[uint64]int64{}
	for ; len(data) >= 16; data = data[16:] {
		number := binary.BigEndian.Uint64(data)
		if number == 0 {
			return counts, true, err
		}
		counts[number] = int64(binary.BigEndian.Uint64(data[8:]))
	}
	return counts, false, err
}
