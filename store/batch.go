package store

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/write"
)

// A Batch is a list of puts and deletes for [Store.Write]. The zero value is
// empty. It copies the bytes that it is given, and is not safe for concurrent use.
type Batch struct {
	entries []batchEntry
	arena   record.Arena
	size    int64
}

type batchKind uint8

const (
	batchPut batchKind = iota
	batchPutTTL
	batchPutItem
	batchDelete
	batchDeleteRange // from key up to value
	batchDeleteAfter // a range with a cursor, which Write refuses
)

type batchEntry struct {
	key, value []byte
	ttl        time.Duration
	expires    time.Time
	kind       batchKind
}

// Put adds a put. Write reports a key, value or batch that is too large.
func (b *Batch) Put(key, value []byte) { b.add(batchEntry{key: key, value: value}) }

// PutTTL adds a put with a time to live, which counts from the call of Write. See [Store.PutTTL].
func (b *Batch) PutTTL(key, value []byte, ttl time.Duration) {
	b.add(batchEntry{key: key, value: value, ttl: ttl, kind: batchPutTTL})
}

// PutItem adds a put with the time at which it expires, which is zero for never. See [Tx.PutItem].
func (b *Batch) PutItem(item Item) {
	b.add(batchEntry{key: item.Key, value: item.Value, expires: item.Expires, kind: batchPutItem})
}

// Delete adds a delete.
func (b *Batch) Delete(key []byte) { b.add(batchEntry{key: key, kind: batchDelete}) }

// DeleteRange adds a delete of a range, which also covers the batch's earlier puts. See [Store.DeleteRange].
func (b *Batch) DeleteRange(r Range) {
	if bounds := r.bounds(); r.After == "" {
		b.add(batchEntry{key: bounds.Start, value: bounds.End, kind: batchDeleteRange})
	} else {
		b.add(batchEntry{kind: batchDeleteAfter})
	}
}

// add keeps a copy of an entry. A batch past its limit takes no more memory.
func (b *Batch) add(e batchEntry) {
	if b.size += write.EntrySize(e.key, e.value); b.size <= MaxBatchSize {
		e.key, e.value = b.arena.Copy(e.key), b.arena.Copy(e.value)
		b.entries = append(b.entries, e)
	}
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
	ops, err := s.batchOps(b)
	if err != nil {
		return err
	}
	return s.core.Pipeline.Commit(ctx, &write.Write{Ops: ops})
}

// batchOps checks a batch's entries, and returns them as they are stored.
func (s *Store) batchOps(b *Batch) (ops []backend.Op, err error) {
	// Keys with the same time to live expire together.
	encoder := s.core.Encoder
	encoder.Now = sync.OnceValue(encoder.Now)
	ops = make([]backend.Op, len(b.entries))
	for i, e := range b.entries {
		switch e.kind {
		case batchPut:
			ops[i], err = encoder.Put(e.key, e.value)
		case batchPutTTL:
			ops[i], err = encoder.PutTTL(e.key, e.value, e.ttl)
		case batchPutItem:
			ops[i], err = s.itemPut(Item{Entry{e.key, e.value}, e.expires})
		case batchDelete:
			ops[i], err = encoder.Delete(e.key)
		case batchDeleteRange:
			ops[i], err = s.rangeDelete(Range{Start: e.key, End: e.value})
		case batchDeleteAfter:
			err = errDeleteAfter
		}
		if err != nil {
			return nil, fmt.Errorf("entry %d of the batch: %w", i, err)
		}
	}
	return ops, nil
}
