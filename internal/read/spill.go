package read

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"sort"

	"github.com/tidwall/btree"
	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A spillFile is a temporary bbolt file of before-images. It is made when it is first needed,
// and is never synced. The caller lets one change or many reads run at a time.
//
// Its index has a list of references for each key. The values lie apart, in the order in which they
// came, so that a key with many images stays cheap to look up and to add to.
type spillFile struct {
	folders  []string
	recalled func() // must have the file closed, since writes need its room
	loan     *headroom.Loan
	temp     disk.TempFile
	db       *bbolt.DB
}

var indexName, valuesName = []byte("index"), []byte("values")

// A reference is an image's sequence number, and then the name of its value, which is 0 if it has none.
type reference [16]byte

func (r reference) number() uint64 { return binary.BigEndian.Uint64(r[:]) }

func (r reference) hasValue() bool { return binary.BigEndian.Uint64(r[8:]) != 0 }

func parseReferences(data []byte) []reference {
	list := make([]reference, len(data)/len(reference{}))
	for i := range list {
		list[i] = reference(data[i*len(reference{}):])
	}
	return list
}

// A spillTx is a transaction of the file.
type spillTx struct{ index, values *bbolt.Bucket }

// seen returns the image that a snapshot sees among a key's references.
func (tx spillTx) seen(references []byte, seq uint64) (stored []byte, found bool) {
	at := func(i int) reference { return reference(references[i*len(reference{}):]) }
	count := len(references) / len(reference{})
	i := sort.Search(count, func(i int) bool { return at(i).number() >= seq })
	if i == count || !at(i).hasValue() {
		return nil, i < count
	}
	r := at(i)
	if stored = tx.values.Get(r[8:]); stored == nil {
		stored = []byte{} // which fails its checksum
	}
	return stored, true
}

// add appends those of a key's images that are newer than all it has.
func (tx spillTx) add(key []byte, list []image) error {
	references := bytes.Clone(tx.index.Get(key))
	for _, i := range list {
		if n := len(references) - len(reference{}); n >= 0 && i.seq <= reference(references[n:]).number() {
			continue
		}
		var name uint64
		if i.stored != nil {
			name, _ = tx.values.NextSequence() // it fails only in a transaction that cannot write
			if err := tx.values.Put(binary.BigEndian.AppendUint64(nil, name), i.stored); err != nil {
				return err
			}
		}
		references = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(references, i.seq), name)
	}
	return tx.index.Put(key, references)
}

func (f *spillFile) open() (err error) {
	if f.temp, err = disk.CreateTemp(f.folders...); err != nil {
		return err
	}
	f.db, err = bbolt.Open(f.temp.Name(), disk.FileMode, &bbolt.Options{
		NoSync: true, NoGrowSync: runtime.GOOS != "windows", NoFreelistSync: true, NoStatistics: true, FreelistType: bbolt.FreelistMapType,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return f.temp.File, nil },
	})
	if err == nil {
		f.loan = headroom.Lend(filepath.Dir(f.temp.Name()), f.recalled)
	} else {
		f.temp.Discard()
	}
	return err
}

// change commits some work, which adds about size bytes.
func (f *spillFile) change(size int64, work func(spillTx) error) error {
	release, err := headroom.Take(context.Background(), filepath.Dir(f.temp.Name()), 2*size, headroom.Optional)
	if err != nil {
		return err
	}
	defer release()
	defer func() {
		if info, err := f.temp.Stat(); err == nil {
			f.loan.Resize(info.Size())
		}
	}()
	return disk.Classify(guard(f.db.Update, func(tx *bbolt.Tx) error {
		index, indexErr := tx.CreateBucketIfNotExists(indexName)
		values, valuesErr := tx.CreateBucketIfNotExists(valuesName)
		if err := errors.Join(indexErr, valuesErr); err != nil {
			return err
		}
		index.FillPercent, values.FillPercent = 0.8, 1
		return work(spillTx{index, values})
	}))
}

func (f *spillFile) view(work func(spillTx)) error {
	return guard(f.db.View, func(tx *bbolt.Tx) error {
		work(spillTx{tx.Bucket(indexName), tx.Bucket(valuesName)})
		return nil
	})
}

// guard runs a transaction, and turns a fault into an error that does not call the store damaged.
func guard(run func(func(*bbolt.Tx) error) error, work func(*bbolt.Tx) error) error {
	err := closeguard.Faults(func() error { return run(work) })
	if errors.Is(err, backend.ErrCorrupt) {
		return errors.New("the temporary file of the snapshots cannot be read: " + err.Error())
	}
	return err
}

// add stores images of about size bytes.
func (f *spillFile) add(all *btree.Map[string, []image], size int64) (err error) {
	if f.db == nil {
		if err := f.open(); err != nil {
			return disk.Classify(err)
		}
	}
	keys := all.Iter()
	for more := keys.First(); more && err == nil; {
		err = f.change(size, func(tx spillTx) error {
			for n := 0; more && n < keysPerStep; n, more = n+1, keys.Next() {
				if err := tx.add([]byte(keys.Key()), keys.Value()); err != nil {
					return err
				}
				for _, i := range keys.Value() {
					size -= imageSize(keys.Key(), i.stored)
				}
			}
			return nil
		})
	}
	return err
}

func (f *spillFile) get(seq uint64, key []byte) (stored []byte, found bool, err error) {
	err = f.view(func(tx spillTx) {
		stored, found = tx.seen(tx.index.Get(key), seq)
		stored = bytes.Clone(stored)
	})
	return stored, found, err
}

// scan is an imageScan.
func (f *spillFile) scan(seq uint64, r backend.Range, visit func(key, stored []byte, found bool) bool) error {
	return f.view(func(tx spillTx) {
		c := tx.index.Cursor()
		next := c.Next
		var key, references []byte
		if !r.Reverse {
			key, references = c.Seek(r.Start)
		} else if key, _ = c.Seek(r.End); key == nil {
			key, references = c.Last()
		} else {
			key, references = c.Prev()
		}
		if r.Reverse {
			next = c.Prev
		}
		for ; key != nil && r.Contains(key); key, references = next() {
			if stored, found := tx.seen(references, seq); !visit(key, stored, found) {
				return
			}
		}
	})
}

// prune is a pruneStep.
func (f *spillFile) prune(from []byte, open []uint64) (next []byte, freed int64, err error) {
	err = f.change(0, func(tx spillTx) (err error) {
		var keys [][]byte
		c := tx.index.Cursor()
		key, _ := c.Seek(from)
		for ; key != nil && len(keys) < keysPerStep; key, _ = c.Next() {
			keys = append(keys, key)
		}
		next = bytes.Clone(key)
		for _, key := range keys {
			list := parseReferences(tx.index.Get(key))
			left := withoutUnseen(list, reference.number, open, func(r reference) {
				freed += imageSize(string(key), tx.values.Get(r[8:]))
				err = cmp.Or(err, tx.values.Delete(r[8:]))
			})
			if len(left) < len(list) {
				err = cmp.Or(err, tx.replace(key, left))
			}
		}
		return err
	})
	if err != nil {
		return nil, 0, err
	}
	return next, freed, nil
}

func (tx spillTx) replace(key []byte, list []reference) error {
	if len(list) == 0 {
		return tx.index.Delete(key)
	}
	var references []byte
	for _, r := range list {
		references = append(references, r[:]...)
	}
	return tx.index.Put(key, references)
}

// close gives the file's room back. Nothing in it is needed, so a failure loses nothing.
func (f *spillFile) close() {
	if f.db != nil {
		_ = f.db.Close()
		f.temp.Discard()
		f.loan.End()
		f.db = nil
	}
}
