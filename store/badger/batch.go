package badger

import (
	"bytes"
	"cmp"
	"errors"
	"sync"

	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/ringshard/ringshard/internal/format/badgerdir"
)

// A WriteBatch writes any number of keys, in as many transactions as that takes. It never
// conflicts, and is atomic only if it fits into one. It is safe for concurrent use.
type WriteBatch struct {
	sync.Mutex

	db  *DB
	txn *Txn // nil until it is needed
	// previous gives the result of the commit that is on its way to the disk while txn fills. It is nil without one.
	previous chan error
	err      error // of the first commit that failed
	ended    bool
}

// NewWriteBatch returns an empty batch. The caller must end it with Flush or Cancel.
func (db *DB) NewWriteBatch() *WriteBatch { return &WriteBatch{db: db} }

// SetMaxPendingTxns has no effect. One transaction is pending at most.
func (wb *WriteBatch) SetMaxPendingTxns(int) {}

// Set is [Txn.Set].
func (wb *WriteBatch) Set(k, v []byte) error { return wb.SetEntry(&Entry{Key: k, Value: v}) }

// SetEntry is [Txn.SetEntry].
func (wb *WriteBatch) SetEntry(e *Entry) error {
	return wb.write(func(txn *Txn) error { return txn.SetEntry(e) })
}

// Delete is [Txn.Delete].
func (wb *WriteBatch) Delete(k []byte) error {
	return wb.write(func(txn *Txn) error { return txn.Delete(k) })
}

// WriteList writes the entries of a list, which get new versions. Of those that follow each other
// with one key, as the versions in Badger's streams do, it keeps the one with the highest version.
func (wb *WriteBatch) WriteList(kvList *pb.KVList) error {
	var written *pb.KV
	for _, kv := range kvList.GetKv() {
		if bytes.Equal(kv.GetKey(), written.GetKey()) && kv.GetVersion() < written.GetVersion() {
			continue
		}
		written = kv
		if err := wb.writeKV(kv); err != nil {
			return err
		}
	}
	return nil
}

// Write is WriteList for the entries that [KVToBuffer] has put into a buffer.
func (wb *WriteBatch) Write(buf *z.Buffer) error {
	list, err := BufferToKVList(buf)
	if err != nil {
		return err
	}
	return wb.WriteList(list)
}

func (wb *WriteBatch) writeKV(kv *pb.KV) error {
	if firstByte(kv.GetMeta())&badgerdir.Deleted != 0 {
		return wb.Delete(kv.GetKey())
	}
	return wb.SetEntry(&Entry{Key: kv.GetKey(), Value: kv.GetValue(), ExpiresAt: kv.GetExpiresAt(), UserMeta: firstByte(kv.GetUserMeta())})
}

func (wb *WriteBatch) write(add func(*Txn) error) error {
	wb.Lock()
	defer wb.Unlock()
	if wb.ended {
		return ErrDiscardedTxn
	}
	for wb.err == nil {
		if wb.txn == nil {
			wb.txn = wb.db.beginBlind()
		}
		err := add(wb.txn)
		if !errors.Is(err, ErrTxnTooBig) {
			return err
		}
		if wb.txn.used.count == 0 {
			wb.err = err
		}
		wb.commit()
	}
	return wb.err
}

// commit sends the transaction on its way, unless an earlier one has failed.
func (wb *WriteBatch) commit() {
	wb.await()
	if wb.txn != nil && wb.err == nil {
		commit, err := wb.txn.enqueue() // CommitWith would make every new transaction wait for it
		result := make(chan error, 1)
		go func() { result <- writeError(commit.Finish()) }()
		wb.previous, wb.err = result, err
	}
	wb.txn = nil
}

func (wb *WriteBatch) await() {
	if wb.previous != nil {
		wb.err, wb.previous = cmp.Or(wb.err, <-wb.previous), nil
	}
}

// Flush commits the rest, waits for all of it, and ends the batch. It returns the error of any commit.
func (wb *WriteBatch) Flush() error {
	wb.Lock()
	defer wb.Unlock()
	if wb.ended && wb.err == nil {
		return y.ErrCommitAfterFinish
	}
	wb.ended = true
	wb.commit()
	wb.await()
	return wb.err
}

// Cancel ends the batch without the writes that it has not committed yet. After Flush it does nothing.
func (wb *WriteBatch) Cancel() {
	wb.Lock()
	defer wb.Unlock()
	wb.ended, wb.txn = true, nil
	wb.await()
}

// Error returns that of the first commit that is known to have failed. None follows it.
func (wb *WriteBatch) Error() error {
	wb.Lock()
	defer wb.Unlock()
	return wb.err
}
