package bbolt

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ringshard/ringshard/internal/format/boltfile"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// copyBucket adds a bucket's entries to a file, and leaves it to the caller to end it.
func (s source) copyBucket(file *boltfile.File, id bucketID) (tree *boltfile.Bucket, sequence uint64, err error) {
	h, err := s.head(id)
	if err != nil {
		return nil, 0, err
	}
	tree, limit := file.NewBucket(), linkSize
	if file.Writes() {
		limit = store.MaxValueSize
	}
	return tree, h.sequence, s.eachSized(id, limit, func(key []byte, e entry, valueSize int) error {
		if e.child == 0 {
			return tree.Put(key, e.value, valueSize)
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

// WriteTo writes the database as a real bbolt file, without the transaction's own writes, and pads
// it with zeros to [Tx.Size]. It reads the database twice, and needs no room on any disk.
func (tx *Tx) WriteTo(w io.Writer) (n int64, err error) {
	if tx.db == nil {
		return 0, ErrTxClosed
	}
	out := &countingWriter{to: w}
	if err = tx.writeTo(out); out.err != nil {
		return out.count, out.err
	}
	return out.count, tx.spoil(err)
}

func (tx *Tx) writeTo(out *countingWriter) error {
	if tx.db.image != nil {
		_, err := tx.db.image.tx.WriteTo(out)
		return err
	}
	size, err := tx.bound()
	if err != nil {
		return err
	}
	counters, err := tx.source.counters()
	if err != nil {
		return err
	}
	layout, err := tx.source.copyAll(boltfile.Measure())
	if err != nil {
		return err
	}
	written, err := tx.source.copyAll(boltfile.Create(out, layout, counters.lastTx))
	if err == nil && !written.Equal(layout) {
		return errors.New("records were dropped during the copy: open the database again")
	}
	if layout.Size() > size { // damage has left the counts too low, and the copy matters more than the size
		tx.size.Store(layout.Size())
	}
	for zeros := make([]byte, 64<<10); err == nil && out.count < size; {
		_, err = out.Write(zeros[:min(int64(len(zeros)), size-out.count)])
	}
	return err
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
