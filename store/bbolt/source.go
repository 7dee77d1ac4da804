package bbolt

import (
	"context"
	"errors"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/store"
)

// background is the context of all calls, since bbolt's API has none.
var background = context.Background()

// A source is the database as it was when a transaction began.
type source struct{ *read.Source }

// keyBuffers saves an allocation for each read. A buffer in the transaction would not
// do: bbolt happens to let goroutines share one that only reads, and programs count on it.
var keyBuffers = sync.Pool{New: func() any { return new([]byte) }}

// get returns a record, or nil.
func (s source) get(id bucketID, key []byte) ([]byte, error) {
	buffer := keyBuffers.Get().(*[]byte)
	*buffer = id.appendStored((*buffer)[:0], key)
	data, _, err := s.Get(background, *buffer)
	keyBuffers.Put(buffer)
	if err != nil && errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return data, err
}

func (s source) head(id bucketID) (head, error) {
	data, err := s.get(id, nil)
	if err != nil {
		return head{}, err
	}
	return parseHead(id, data)
}

func (s source) counters() (counters, error) {
	data, err := s.get(systemID, countersKey)
	if err != nil {
		return counters{}, err
	}
	return parseCounters(data)
}

// first returns the first stored key in a range, or nil.
func (s source) first(keys backend.Range) (stored []byte, err error) {
	_, err = s.Stream(background, read.Query{Range: keys, MaxValue: -1, FirstPiece: 1}, func(it read.Item) bool {
		stored = it.Key
		return false
	})
	return stored, err
}

// each visits a bucket's entries in order, until visit returns an error.
func (s source) each(id bucketID, visit func(key []byte, e entry) error) error {
	return s.eachSized(id, store.MaxValueSize, func(key []byte, e entry, _ int) error { return visit(key, e) })
}

// eachSized is each with the size of each value. It leaves out the value of a record longer than limit, which is at least linkSize.
func (s source) eachSized(id bucketID, limit int, visit func(key []byte, e entry, valueSize int) error) (err error) {
	_, failed := s.Stream(background, read.Query{Range: id.entries(), MaxValue: limit}, func(it read.Item) bool {
		var e entry
		if int(it.ValueSize) <= limit {
			e, err = parseEntry(it.Key, it.Value)
		}
		if err == nil {
			err = visit(id.keyIn(it.Key), e, int(it.ValueSize)-1)
		}
		return err == nil
	})
	if failed != nil {
		return failed
	}
	return err
}
