package store

import (
	"context"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
)

// A Batch is a list of puts and deletes for [Store.Write]. The zero value is
// empty. It copies the bytes that it is given, and is not safe for concurrent use.
type Batch struct {
	entries []Entry // a nil value is a delete
	arena   record.Arena
	size    int64
}

// Put adds a put. Write reports a key, value or batch that is too large.
func (b *Batch) Put(key, value []byte) {
	if b.grow(key, value) {
		b.entries = append(b.entries, Entry{b.arena.Copy(key), b.arena.Copy(value)})
	}
}

// Delete adds a delete.
func (b *Batch) Delete(key []byte) {
	if b.grow(key, nil) {
		b.entries = append(b.entries, Entry{Key: b.arena.Copy(key)})
	}
}

// grow reports whether there is room. A batch past its limit takes no more memory.
func (b *Batch) grow(key, value []byte) bool {
	b.size += write.EntrySize(key, value)
	return b.size <= MaxBatchSize
}

// Write applies a batch, in order, all or nothing. It leaves the batch as it is.
func (s *Store) Write(ctx context.Context, b *Batch) (err error) {
	defer s.observe("write", s.now(), &err)
	if b == nil {
		b = &Batch{}
	}
	if err := write.CheckBatchSize(b.size); err != nil {
		return err
	}
	ops := make([]backend.Op, len(b.entries))
	for i, e := range b.entries {
		if e.Value == nil {
			ops[i], err = s.encoder.Delete(e.Key)
		} else {
			ops[i], err = s.encoder.Put(e.Key, e.Value)
		}
		if err != nil {
			return fmt.Errorf("entry %d of the batch: %w", i, err)
		}
	}
	return s.pipeline.Commit(ctx, &write.Write{Ops: ops})
}
