package read

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"runtime"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A spillFile is a temporary bbolt file with one bucket for each layer. It is made
// when it is first needed, and is never synced. The caller lets one change or many reads run at a time.
//
// A value is a byte that says whether the key was present, and then its stored value.
type spillFile struct {
	folders   []string
	recalled  func() // must have the file closed, since writes need its room
	loan      *headroom.Loan
	temp      disk.TempFile
	db        *bbolt.DB
	forgotten []uint64 // layers whose room the next add takes back
}

func layerName(id uint64) []byte { return binary.BigEndian.AppendUint64(nil, id) }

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

// add stores the images, of about size bytes, whose keys a layer does not have yet.
func (f *spillFile) add(id uint64, size int64, images scanFunc) error {
	if f.db == nil {
		if err := f.open(); err != nil {
			return disk.Classify(err)
		}
	}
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
	// Each key can make bbolt hold a page in memory until the commit.
	const perCommit = 1024
	for rest, more := (backend.Range{}), true; more; {
		err := f.guard(f.db.Update, func(tx *bbolt.Tx) error {
			for ; len(f.forgotten) > 0; f.forgotten = f.forgotten[1:] {
				if err := tx.DeleteBucket(layerName(f.forgotten[0])); err != nil {
					return err
				}
			}
			b, err := tx.CreateBucketIfNotExists(layerName(id))
			if err != nil {
				return err
			}
			count := 0
			more, b.FillPercent = false, 0.8
			_ = images(rest, func(key, image []byte) bool { // those in memory cannot fail
				if b.Get(key) == nil {
					err = b.Put(key, encodeImage(image))
				}
				if count++; count == perCommit {
					rest, more = rest.After(key), true
				}
				return err == nil && !more
			})
			return err
		})
		if err != nil {
			return disk.Classify(err)
		}
	}
	return nil
}

func encodeImage(image []byte) []byte {
	if image == nil {
		return []byte{0}
	}
	return append([]byte{1}, image...)
}

func decodeImage(value []byte) []byte {
	if len(value) == 1 && value[0] == 0 {
		return nil
	}
	return value[1:]
}

// guard runs a transaction, and turns a fault into an error that does not call the store damaged.
func (f *spillFile) guard(run func(func(*bbolt.Tx) error) error, work func(*bbolt.Tx) error) error {
	err := closeguard.Faults(func() error { return run(work) })
	if errors.Is(err, backend.ErrCorrupt) {
		return errors.New("the temporary file of the snapshots cannot be read: " + err.Error())
	}
	return err
}

func (f *spillFile) get(id uint64, key []byte) (image []byte, found bool, err error) {
	err = f.guard(f.db.View, func(tx *bbolt.Tx) error {
		if value := tx.Bucket(layerName(id)).Get(key); value != nil {
			image, found = bytes.Clone(decodeImage(value)), true
		}
		return nil
	})
	return image, found, err
}

func (f *spillFile) part(id uint64) scanFunc {
	return func(r backend.Range, visit func(key, image []byte) bool) error {
		return f.guard(f.db.View, func(tx *bbolt.Tx) error {
			c := tx.Bucket(layerName(id)).Cursor()
			next := c.Next
			var key, value []byte
			if !r.Reverse {
				key, value = c.Seek(r.Start)
			} else if key, _ = c.Seek(r.End); key == nil {
				key, value = c.Last()
			} else {
				key, value = c.Prev()
			}
			if r.Reverse {
				next = c.Prev
			}
			for key != nil && r.Contains(key) && visit(key, decodeImage(value)) {
				key, value = next()
			}
			return nil
		})
	}
}

func (f *spillFile) forget(id uint64) { f.forgotten = append(f.forgotten, id) }

// close gives the file's room back. Nothing in it is needed, so a failure loses nothing.
func (f *spillFile) close() {
	if f.db != nil {
		_ = f.db.Close()
		f.temp.Discard()
		f.loan.End()
		f.db, f.forgotten = nil, nil
	}
}
