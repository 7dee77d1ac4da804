package badger

import (
	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/store"
)

// Programs split their work where Badger refuses it, and their tests expect that refusal. So a
// transaction is full at the same write as in Badger. These figures give the points that it shows.
const (
	percentOfMemTable = 15
	bytesPerWrite     = 96 // of the size, for each write that the count allows
	writeOverhead     = 12
	loggedValueSize   = 12 // what a value from the threshold up counts for
	commitOverhead    = 21 // and a commit is one write more
)

// storeLimit is the store's own, less the room for the version's record.
const storeLimit = store.MaxBatchSize - 1<<10

// limits say how much a transaction may write.
type limits struct {
	count, size int64
	threshold   int64
}

// usage is how much one has written.
type usage struct {
	count, size int64
	memory      int64 // as the store counts it
}

func limitsOf(opt *Options) limits {
	memTable := opt.MemTableSize
	if memTable <= 0 {
		memTable = DefaultOptions("").MemTableSize
	}
	size := min(memTable, 1<<50) * percentOfMemTable / 100
	return limits{count: size / bytesPerWrite, size: size, threshold: opt.ValueThreshold}
}

// add returns the usage after one more write, and whether that is within the limits.
func (l limits) add(u usage, op backend.Op, valueSize int) (_ usage, fits bool) {
	if int64(valueSize) >= l.threshold {
		valueSize = loggedValueSize
	}
	u.count++
	u.size += int64(len(record.UserKey(op.Key)) + valueSize + writeOverhead)
	u.memory += pending.Size(op)
	return u, u.count+1 < l.count && u.size+commitOverhead < l.size && u.memory <= storeLimit
}

// MaxBatchCount returns the number of writes that a transaction must stay below.
func (db *DB) MaxBatchCount() int64 { return db.limits.count }

// MaxBatchSize returns the size that a transaction's writes must stay below.
func (db *DB) MaxBatchSize() int64 { return db.limits.size }
