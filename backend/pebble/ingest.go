package pebble

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// An ordinary commit is written three times or more: to the log, by a flush, and by compactions.
// A large one of sorted puts is written as tables, which Pebble takes in with one edit of its manifest.
// That is as atomic and as durable. If it fills an empty range, as moves and loads do, it is written only
// once. If it is too large for a memtable, Pebble would flush it at once, so the log would be a wasted copy.
//
// A kill before that edit leaves drafts, or tables that the manifest does not list, and the next
// Open removes both. Pebble keeps the sequence number of such a table in its manifest alone, so
// each also gets a stamp of it, by which a salvage orders the versions of a key.

// minIngest is the least that is worth tables of its own in an empty range, in bytes.
const minIngest = 1 << 20

// draftNames are the files in which a commit's keys below topKeys, and the rest, are written.
var draftNames = [2]string{"draft-0", "draft-1"}

// A sequencer follows Pebble's sequence numbers through the commits, which come one at a time.
type sequencer struct {
	next         uint64 // of the next write, or 0 until a commit has shown it
	logged       bool   // a commit has gone to the log since the last ingestion
	health       *health
	acknowledged embedded.Watermark
}

// noteIngested is called by Pebble, inside Ingest, once it has used up sequence numbers.
func (s *sequencer) noteIngested(info pebble.TableIngestInfo) {
	if info.Err != nil { // another commit would leave a gap in the numbers, which Open takes for lost writes
		s.health.fail(info.Err)
	}
	for _, table := range info.Tables {
		s.next = max(s.next, uint64(table.LargestSeqNum)+1)
	}
}

// ingestible returns the ops of each table of a commit, or nil if it is better made through the log.
func (d *database) ingestible(ops []backend.Op) [][]backend.Op {
	size, below := 0, 0
	for i, op := range ops {
		if op.Value == nil || i > 0 && bytes.Compare(ops[i-1].Key, op.Key) >= 0 {
			return nil
		}
		if bytes.Compare(op.Key, topKeys) < 0 {
			size, below = size+len(op.Key)+len(op.Value), i+1
		}
	}
	if d.sequencer.next == 0 {
		return nil
	}
	fitsMemTable := uint64(size) < d.memTableSize/2
	if fitsMemTable && (size < minIngest || !d.holdsNothing(ops[0].Key, ops[below-1].Key)) {
		return nil
	}
	return slices.DeleteFunc([][]backend.Op{ops[:below], ops[below:]}, func(table []backend.Op) bool { return len(table) == 0 })
}

// holdsNothing reports whether there is surely no key from first to last.
func (d *database) holdsNothing(first, last []byte) bool {
	it, err := d.db.NewIter(&pebble.IterOptions{LowerBound: first, UpperBound: backend.Range{}.After(last).Start})
	if err != nil {
		return false
	}
	taken := it.First()
	return it.Close() == nil && !taken
}

// emptyLog must succeed before an ingestion, which would flush by itself, and wait for ever if that keeps failing.
func (d *database) emptyLog(ctx context.Context) bool {
	d.sequencer.logged = d.sequencer.logged && d.flush(ctx) != nil
	return !d.sequencer.logged
}

// ingest commits tables, all or none.
func (d *database) ingest(ctx context.Context, tables [][]backend.Op) (err error) {
	defer func() {
		if err != nil {
			d.files.removeDrafts()
		}
	}()
	var paths []string
	for i, ops := range tables {
		paths = append(paths, d.files.folder.Path(draftNames[i]))
		if err := d.writeDraft(paths[i], ops); err != nil {
			return err
		}
	}
	if err := d.db.Ingest(context.WithoutCancel(ctx), paths); err != nil {
		return err
	}
	return d.acknowledge()
}

func (d *database) writeDraft(path string, ops []backend.Op) error {
	file, err := d.files.FS.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	options := d.tableOptions
	options.BlockPropertyCollectors = append(slices.Clip(options.BlockPropertyCollectors),
		func() sstable.BlockPropertyCollector { return stamp(d.sequencer.next) })
	w := sstable.NewWriter(draft{file, bufio.NewWriterSize(file, 128<<10)}, options)
	for i := 0; i < len(ops) && err == nil; i++ {
		err = w.Set(ops[i].Key, ops[i].Value)
	}
	return cmp.Or(err, w.Close())
}

// A draft is the file of a table that Pebble does not know of yet.
type draft struct {
	file   vfs.File
	buffer *bufio.Writer
}

func (d draft) Write(p []byte) error { _, err := d.buffer.Write(p); return err }
func (d draft) Finish() error        { return cmp.Or(d.buffer.Flush(), d.file.SyncData(), d.file.Close()) }
func (d draft) Abort()               { _ = d.file.Close() } // it will be removed

func (s *fileSystem) removeDrafts() {
	for _, name := range draftNames {
		_ = s.Remove(s.folder.Path(name)) // the next commit that needs the name replaces it
	}
}

// Link is how Pebble takes a draft in, which it then removes. A rename does both, and works
// on file systems that have no links.
func (s *fileSystem) Link(from, to string) error {
	if !s.mayChange() {
		return s.health.failure()
	}
	if err := s.FS.Rename(from, to); err != nil {
		return err
	}
	if err := s.inventory.Adopt(s.PathBase(to)); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	return nil
}

// A stamp is the first sequence number of the commit that ingested a table. It is stored as the
// table's one property of a collector that collects nothing else.
type stamp uint64

func (stamp) Name() string { return "ringshard.sequence" }
func (s stamp) FinishTable(buf []byte) ([]byte, error) {
	return strconv.AppendUint(buf, uint64(s), 10), nil
}
func (stamp) AddPointKey(sstable.InternalKey, []byte) error          { return nil }
func (stamp) AddRangeKeys(sstable.Span) error                        { return nil }
func (stamp) AddCollectedWithSuffixReplacement(_, _, _ []byte) error { return errors.ErrUnsupported }
func (stamp) SupportsSuffixReplacement() bool                        { return false }
func (stamp) FinishDataBlock(buf []byte) ([]byte, error)             { return buf, nil }
func (stamp) AddPrevDataBlockToIndexBlock()                          {}
func (stamp) FinishIndexBlock(buf []byte) ([]byte, error)            { return buf, nil }

// stampOf returns the stamp of a table, or 0 if it was not ingested.
func stampOf(table *sstable.Reader) (uint64, error) {
	property := table.UserProperties[stamp(0).Name()]
	if property == "" {
		return 0, nil
	}
	sequence, err := strconv.ParseUint(property[1:], 10, 64) // after the collector's number
	if err != nil {
		return 0, fmt.Errorf("%w: a table's stamp is %q", backend.ErrCorrupt, property)
	}
	return sequence, nil
}
