package badger

import (
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4/pb"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/store"
)

// loadBatch is about how many bytes a loader commits at a time.
const loadBatch = 4 << 20

// A KVLoader writes entries with their own versions, as [DB.Load] does.
type KVLoader struct {
	db *DB
	// batch has each key once. The last may still get earlier versions.
	batch []*latest
	keys  map[string]*latest
	size  int64
}

// NewKVLoader returns a loader. It commits one batch at a time, so the number has no effect.
func (db *DB) NewKVLoader(int) *KVLoader { return &KVLoader{db: db, keys: map[string]*latest{}} }

// Set takes a copy of an entry. The versions of a key come together, newest first.
func (l *KVLoader) Set(kv *pb.KV) error {
	switch key := kv.GetKey(); {
	case l.db.opt.ReadOnly:
		return ErrReadOnlyTxn
	case kv.GetStreamDone() || isReserved(key):
		return nil
	case len(key) == 0:
		return ErrEmptyKey
	}
	same := l.keys[string(kv.GetKey())]
	if same.follows(kv) {
		if same.merging {
			l.size += int64(len(kv.GetValue()))
		}
		same.addEarlier(kv)
		return nil
	}
	if same != nil && kv.GetVersion() < same.version {
		return nil
	}
	if same != nil || l.size >= loadBatch {
		if err := l.Finish(); err != nil {
			return err
		}
	}
	next := newLatest(kv)
	l.batch, l.keys[string(next.key)] = append(l.batch, next), next
	l.size += write.EntrySize(next.key, next.value)
	return nil
}

// Finish commits what the loader still holds.
func (l *KVLoader) Finish() error {
	if err := l.db.checkVersioned(); err != nil {
		return err
	}
	if err := l.db.transactions.Override(l.prepare); err != nil {
		return writeError(err)
	}
	l.batch, l.size = nil, 0
	clear(l.keys)
	return nil
}

func (l *KVLoader) prepare() (ops []backend.Op, highest uint64, err error) {
	source, encoder := l.db.parts.Live, &l.db.parts.Encoder
	source.Time = read.BeforeAll // a key that has expired still hides its earlier versions
	for _, next := range l.batch {
		var have content
		data, expires, err := source.Get(background, record.Key(0, next.key))
		if err == nil {
			err = have.parse(next.key, data, expires)
		}
		if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, store.ErrCorrupt) { // a backup may mend damage
			return nil, 0, err
		}
		if have.version > next.version {
			continue
		}
		if err == nil && next.merging {
			for _, kv := range have.entries(next.key) {
				if next.follows(kv) {
					next.addEarlier(kv)
				}
			}
		}
		var op backend.Op
		if next.gone {
			op, err = encoder.Delete(next.key)
		} else {
			op, err = next.put(encoder, next.key)
		}
		if err != nil {
			return nil, 0, fmt.Errorf("the key %.100q: %w", next.key, err)
		}
		ops, highest = append(ops, op), max(highest, next.version)
	}
	return ops, highest, nil
}
