package txn

import (
	"cmp"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
)

// usable returns why the transaction cannot read, if it cannot.
func (tx *Tx) usable() error {
	switch {
	case tx.over:
		return ErrOver
	case tx.snapshot != nil:
		return nil
	}
	return write.CheckBatchSize(tx.size())
}

// size returns the memory that the transaction's reads and writes take.
func (tx *Tx) size() int64 {
	if tx.writes == nil {
		return tx.reads.Size
	}
	return tx.reads.Size + tx.writes.Size()
}

// Get returns the user's value for a stored key, as the transaction's own writes have
// left it, and when it expires.
func (tx *Tx) Get(key []byte) (value []byte, expires int64, err error) {
	if err := tx.usable(); err != nil {
		return nil, 0, err
	}
	if tx.snapshot != nil {
		return tx.snapshot.Get(tx.ctx, key)
	}
	source, own := tx.source, uint64(0)
	if tx.writes != nil {
		source.Own = tx.writes.View(pending.Latest)
		_, own = source.Own.Lookup(key)
	}
	if own == 0 && !tx.exclusive {
		tx.manager.pipeline.Conflicts.Watch(&tx.reads, key)
	}
	return source.Get(tx.ctx, key)
}

// Scan visits the selected records, as the writes that the transaction made before the call
// have left them. The range counts as read, whether it holds a key or not: up to the last
// key if visit stops a scan in key order, and else all of it.
func (tx *Tx) Scan(selection read.Selection, visit func(read.Item) bool) (err error) {
	if err := tx.usable(); err != nil {
		return err
	}
	var source read.Source
	if tx.snapshot != nil {
		source = tx.snapshot.Source
	} else if source = tx.source; tx.writes != nil {
		source.Own = tx.writes.Detach()
	}
	var last []byte // the user's key that the scan has stopped at
	if tx.snapshot == nil && !tx.exclusive {
		keys, sorted := selection.Bounds, source.Sorted(selection)
		if sorted && selection.After != nil {
			keys = record.Intersect(keys, keys.After(selection.After))
		}
		shrink := tx.manager.pipeline.Conflicts.WatchRange(&tx.reads, keys)
		defer func() {
			if sorted && last != nil && keys.Reverse {
				keys.Start = last
			} else if sorted && last != nil {
				keys.End = append(last, 0)
			}
			shrink(keys)
		}()
	}
	var key []byte
	failed := source.Scan(tx.ctx, selection, func(it read.Item) bool {
		key = append(key[:0], record.UserKey(it.Key)...) // the item's is the caller's to change
		if !visit(it) {
			last = key
			return false
		}
		if tx.over {
			err = ErrOver
		}
		return err == nil
	})
	return cmp.Or(err, failed)
}

// Add takes an op, or the error that refused it. It remembers a refusal, so that a
// transaction cannot commit without one of its writes.
func (tx *Tx) Add(op backend.Op, err error) error {
	switch {
	case tx.over:
		return ErrOver
	case tx.snapshot != nil:
		err = fmt.Errorf("%w: use Update, or Begin with writable set, to write", backend.ErrReadOnly)
	case err == nil:
		if err = write.CheckBatchSize(tx.size()); err == nil {
			if tx.writes == nil {
				tx.writes = pending.New(0)
			}
			if tx.writes.Overwrite(op); tx.exclusive {
				tx.folder.added(tx, op)
			}
			err = write.CheckBatchSize(tx.size())
		}
	}
	if err != nil {
		tx.refused = err
	}
	return err
}
