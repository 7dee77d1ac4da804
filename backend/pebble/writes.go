package pebble

import (
	"cmp"
	"context"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

// A write is one version of a key, as a table or a log holds it, read without Pebble's
// manifest. For a range deletion, value is the end of the range.
type write struct {
	kind       pebble.InternalKeyKind
	sequence   uint64
	key, value []byte
	ingested   bool // the sequence number is its table's stamp
}

// readTable visits the writes in a table. If a block is damaged, it also reads back to
// that block from the end, and then returns the error.
func readTable(path string, visit func(write) error) error {
	f, err := vfs.Default.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // it was only read
	return closeguard.Faults(func() error {
		readable, err := sstable.NewSimpleReadable(unclosed{f})
		if err != nil {
			return err
		}
		reader, err := sstable.NewReader(context.Background(), readable, pebble.DefaultOptions().MakeReaderOptions())
		if err != nil {
			return err
		}
		defer func() { _ = reader.Close() }()
		if stamp, err := stampOf(reader); err != nil {
			return err
		} else if unstamped := visit; stamp != 0 {
			visit = func(w write) error { w.sequence, w.ingested = stamp, true; return unstamped(w) }
		}
		if err = readPoints(reader, false, visit); err != nil {
			_ = readPoints(reader, true, visit) // it ends at the same damage
		}
		return cmp.Or(err, readRanges(reader, visit))
	})
}

// unclosed keeps a table's reader from closing the file, which it does only if it opens.
type unclosed struct{ vfs.File }

func (unclosed) Close() error { return nil }

func readPoints(reader *sstable.Reader, reverse bool, visit func(write) error) (err error) {
	it, err := reader.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, it.Error(), it.Close()) }()
	first, next := it.First, it.Next
	if reverse {
		first, next = it.Last, it.Prev
	}
	for kv := first(); kv != nil; kv = next() {
		value, _, err := kv.Value(nil)
		if err == nil {
			err = visit(write{kind: kv.Kind(), sequence: uint64(kv.SeqNum()), key: kv.K.UserKey, value: value})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readRanges(reader *sstable.Reader, visit func(write) error) error {
	it, err := reader.NewRawRangeDelIter(context.Background(), sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if err != nil || it == nil {
		return err
	}
	defer it.Close()
	span, err := it.First()
	for ; span != nil && err == nil; span, err = it.Next() {
		if err := visit(write{kind: pebble.InternalKeyKindRangeDelete, sequence: uint64(span.LargestSeqNum()), key: span.Start, value: span.End}); err != nil {
			return err
		}
	}
	return err
}

// readLog visits the writes in a log. If records have checksums of their own, it also
// takes what it can of a damaged batch, but for range deletions, which nothing checks.
func readLog(path string, number uint64, checksummed bool, visit func(write) error) error {
	data, err := os.ReadFile(path)
	for r := range logRecords(data, uint32(number)) {
		header, ok := batchrepr.ReadHeader(r.data)
		if !ok || !r.sound && !checksummed {
			continue
		}
		var failed error
		_ = closeguard.Faults(func() error { // a damaged length may lead out of the batch
			batch := batchrepr.Read(r.data)
			for sequence := uint64(header.SeqNum); failed == nil; sequence++ {
				kind, key, value, ok, _ := batch.Next()
				if !ok {
					break
				}
				if r.sound || kind != pebble.InternalKeyKindRangeDelete {
					failed = visit(write{kind: kind, sequence: sequence, key: key, value: value})
				}
			}
			return nil
		})
		if failed != nil {
			return failed
		}
	}
	return err
}
