package badger

import (
	"bytes"
	"context"
	"errors"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/ristretto/v2/z"
	"google.golang.org/protobuf/proto"
)

// KVList is Badger's own type.
type KVList = pb.KVList

// KVToBuffer appends an entry to a buffer.
func KVToBuffer(kv *pb.KV, buf *z.Buffer) { badger.KVToBuffer(kv, buf) }

// BufferToKVList returns the entries that KVToBuffer has put into a buffer.
func BufferToKVList(buf *z.Buffer) (*pb.KVList, error) { return badger.BufferToKVList(buf) }

// streamBatch is about how many bytes a stream sends at a time.
const streamBatch = 4 << 20

// A Stream sends the keys of one instant in batches. It calls all of its functions from one goroutine, in key order.
type Stream struct {
	// Prefix, if set, selects the keys that have it.
	Prefix []byte
	// SinceTs leaves out the keys whose version is not above it. Deleted keys are never sent.
	SinceTs uint64
	// ChooseKey, if set, selects keys.
	ChooseKey func(item *Item) bool
	// KeyToList, if set, turns a key into entries in place of ToList. The iterator stands at the key.
	KeyToList func(key []byte, itr *Iterator) (*pb.KVList, error)
	// UseKeyToListWithThreadId uses KeyToListWithThreadId in place of KeyToList. The thread is always 0.
	UseKeyToListWithThreadId bool
	KeyToListWithThreadId    func(key []byte, itr *Iterator, threadId int) (*pb.KVList, error)
	// FinishThread, if set, gives the last entries of a stream with UseKeyToListWithThreadId.
	FinishThread func(threadId int) (*pb.KVList, error)
	// Send gets each batch. The buffer is valid until it returns.
	Send func(buf *z.Buffer) error
	// MaxSize, if set, lowers the size from which a batch is sent.
	MaxSize uint64

	// NumGo and LogPrefix have no effect.
	NumGo     int
	LogPrefix string

	db          *DB
	doneMarkers bool
}

// NewStream returns a stream of all keys.
func (db *DB) NewStream() *Stream {
	return &Stream{db: db, NumGo: db.opt.NumGoroutines, LogPrefix: "Badger.Stream"}
}

// SendDoneMarkers says whether a last entry with StreamDone is sent.
func (st *Stream) SendDoneMarkers(done bool) { st.doneMarkers = done }

// ToList returns a copy of the key at which the iterator stands.
func (st *Stream) ToList(key []byte, itr *Iterator) (*pb.KVList, error) {
	list, item := new(pb.KVList), itr.Item()
	if item == nil || !bytes.Equal(item.key, key) {
		return list, nil
	}
	value, err := item.ValueCopy(nil)
	if err != nil {
		return nil, err
	}
	kv := &pb.KV{Key: item.KeyCopy(nil), Value: value, UserMeta: []byte{item.UserMeta()}, Version: item.Version(), ExpiresAt: item.ExpiresAt()}
	list.Kv = append(list.Kv, kv)
	return list, nil
}

// Orchestrate runs the stream, until its end or the first error.
func (st *Stream) Orchestrate(ctx context.Context) error {
	if st.Send == nil {
		return errors.New("the stream has nowhere to send its keys: set Send")
	}
	toList := st.ToList
	if st.UseKeyToListWithThreadId && st.KeyToListWithThreadId != nil {
		toList = func(key []byte, it *Iterator) (*pb.KVList, error) { return st.KeyToListWithThreadId(key, it, 0) }
	} else if st.KeyToList != nil {
		toList = st.KeyToList
	}
	if err := st.walk(ctx, toList, st.send); err != nil {
		return err
	}
	last := new(pb.KVList)
	if st.UseKeyToListWithThreadId && st.FinishThread != nil {
		list, err := st.FinishThread(0)
		if err != nil {
			return err
		}
		last.Kv = list.GetKv()
	}
	if st.doneMarkers {
		last.Kv = append(last.Kv, &pb.KV{StreamDone: true})
	}
	return st.send(last)
}

func (st *Stream) send(list *pb.KVList) error {
	if len(list.Kv) == 0 {
		return nil
	}
	buffer := z.NewBuffer(proto.Size(list), st.LogPrefix)
	defer func() { _ = buffer.Release() }() // only one in a file can fail
	for _, kv := range list.Kv {
		kv.StreamId = 1
		KVToBuffer(kv, buffer)
	}
	return st.Send(buffer)
}

// walk gathers the entries of the selected keys, and sends them in batches.
func (st *Stream) walk(ctx context.Context, toList func([]byte, *Iterator) (*pb.KVList, error), send func(*pb.KVList) error) error {
	limit := streamBatch
	if st.MaxSize != 0 {
		limit = int(min(st.MaxSize, streamBatch))
	}
	return st.db.View(func(txn *Txn) error {
		it := txn.NewIterator(IteratorOptions{PrefetchValues: true, Prefix: st.Prefix, SinceTs: st.SinceTs})
		defer it.Close()
		batch, size := new(pb.KVList), 0
		for it.Rewind(); it.Valid() && ctx.Err() == nil; {
			key := it.item.key
			if st.ChooseKey == nil || st.ChooseKey(it.Item()) {
				list, err := toList(bytes.Clone(key), it)
				if err != nil {
					return err
				}
				batch.Kv, size = append(batch.Kv, list.GetKv()...), size+proto.Size(list)
			}
			if size >= limit {
				if err := send(batch); err != nil {
					return err
				}
				batch, size = new(pb.KVList), 0
			}
			if it.Valid() && bytes.Equal(it.item.key, key) { // or else toList has gone on
				it.Next()
			}
		}
		if err := ctx.Err(); err != nil || len(batch.Kv) == 0 {
			return err
		}
		return send(batch)
	})
}
