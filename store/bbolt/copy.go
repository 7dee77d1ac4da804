package bbolt

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ringshard/ringshard/internal/format/boltfile"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/standin"
)

// copyBucket adds a bucket's entries to a file, and leaves it to the caller to end it.
func (s source) copyBucket(file *boltfile.File, id bucketID) (tree *boltfile.Bucket, sequence uint64, err error) {
	h, err := s.head(id)
	if err != nil {
		return nil, 0, err
	}
	tree = file.NewBucket()
	return tree, h.sequence, s.each(id, func(key []byte, e entry) error {
		if e.child == 0 {
			return tree.Put(key, e.value)
		}
		child, sequence, err := s.copyBucket(file, e.child)
		if err != nil {
			return err
		}
		return tree.PutBucket(key, child, sequence)
	})
}

func (s source) copyAll(file *boltfile.File) (boltfile.Layout, error) {
	root, sequence, err := s.copyBucket(file, rootID)
	if err != nil {
		return boltfile.Layout{}, err
	}
	return file.Finish(root, sequence)
}

// A measurement is the layout of the file that holds the database at one sequence number.
type measurement struct {
	seq    uint64
	layout boltfile.Layout
}

// layout reads the whole database, unless that has been done since the last commit.
func (tx *Tx) layout() (boltfile.Layout, error) {
	known := tx.measured.Load()
	if last := tx.db.measured.Load(); known == nil && last != nil && last.seq == tx.source.Seq {
		known = last
	}
	if known == nil {
		layout, err := tx.source.copyAll(boltfile.Measure())
		if err != nil {
			return layout, tx.spoil(err)
		}
		if known = (&measurement{tx.source.Seq, layout}); tx.writes == nil { // a writer reads at no fixed number
			tx.db.measured.Store(known)
		}
	}
	tx.measured.Store(known)
	return known.layout, nil
}

// Size returns the number of bytes that [Tx.WriteTo] writes. The first call after a commit
// reads the whole database; the Stats of [DB.Store] are the cheap way to watch it grow.
func (tx *Tx) Size() int64 { return must(must(tx, tx.readable()).layout()).Size() }

// WriteTo writes the database as a real bbolt file, without the transaction's own writes.
// It reads the database twice, and needs no room on any disk.
func (tx *Tx) WriteTo(w io.Writer) (n int64, err error) {
	if tx.db == nil {
		return 0, ErrTxClosed
	}
	layout, err := tx.layout()
	if err != nil {
		return 0, err
	}
	counters, err := tx.source.counters()
	if err != nil {
		return 0, tx.spoil(err)
	}
	out := &countingWriter{to: w}
	written, err := tx.source.copyAll(boltfile.Create(out, layout, counters.lastTx))
	if err == nil && !written.Equal(layout) {
		tx.db.measured.Store(nil)
		err = errors.New("records were dropped during the copy: open the database again")
	}
	if out.err != nil {
		return out.count, out.err
	}
	return out.count, tx.spoil(err)
}

type countingWriter struct {
	to    io.Writer
	count int64
	err   error
}

func (w *countingWriter) Write(data []byte) (n int, err error) {
	if n, err = w.to.Write(data); err == nil && n < len(data) {
		err = io.ErrShortWrite
	}
	w.count, w.err = w.count+int64(n), err
	return n, err
}

// Copy is [Tx.WriteTo] without the count.
//
// Deprecated: Use WriteTo.
func (tx *Tx) Copy(w io.Writer) error {
	_, err := tx.WriteTo(w)
	return err
}

// CopyFile is [Tx.WriteTo] into a file, which it creates or overwrites, and syncs.
func (tx *Tx) CopyFile(path string, mode os.FileMode) error {
	if tx.db == nil {
		return ErrTxClosed
	}
	if standin.LeadsTo(path, tx.db.file) {
		return fmt.Errorf("%s is the open database: copy it to another path, close it, and then rename the copy", path)
	}
	file, err := tx.db.options.openFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	if _, err = tx.WriteTo(file); err == nil {
		if info, _ := file.Stat(); info != nil && info.Mode().IsRegular() { // a pipe or a device cannot be synced
			err = file.Sync()
		}
	}
	return disk.Classify(errors.Join(err, file.Close()))
}
