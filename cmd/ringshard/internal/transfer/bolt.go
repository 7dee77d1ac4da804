package transfer

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/store"
)

// A boltFile gives the keys of one bucket. Those of a bucket nested in it get its name and a slash before them.
type boltFile struct {
	path   string
	bucket []string
	nested int
}

var errInUse = errors.New("the source is open in another process: stop that, or import a copy")

func (b *boltFile) each(visit visitor) error {
	info, err := os.Stat(b.path)
	if err != nil {
		return err
	}
	return closeguard.Faults(func() (err error) {
		db, err := bbolt.Open(b.path, 0, &bbolt.Options{ReadOnly: true, Timeout: disk.LockPatience})
		if errors.Is(err, bolterrors.ErrTimeout) {
			return errInUse
		} else if err != nil {
			return fmt.Errorf("cannot read it as a bbolt file: %w", err)
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		return db.View(func(tx *bbolt.Tx) error {
			if tx.Size() > info.Size() {
				return fmt.Errorf("%w: the file is cut short, at %d of %d bytes", store.ErrCorrupt, info.Size(), tx.Size())
			}
			chosen, err := b.choose(tx.Cursor().Bucket())
			if err != nil {
				return err
			}
			b.nested = 0
			return b.walk(chosen, nil, visit)
		})
	})
}

func (b *boltFile) choose(at *bbolt.Bucket) (*bbolt.Bucket, error) {
	if len(b.bucket) == 0 {
		names := bucketsIn(at)
		if len(names) != 1 {
			return nil, fmt.Errorf("the file has the buckets %.40q: choose one with --bucket, or all with --bucket /", names)
		}
		return at.Bucket([]byte(names[0])), nil
	}
	for _, given := range b.bucket {
		path := []string{given}
		if at.Bucket([]byte(given)) == nil {
			path = strings.FieldsFunc(given, func(r rune) bool { return r == '/' })
		}
		for _, name := range path {
			inner := at.Bucket([]byte(name))
			if inner == nil {
				return nil, fmt.Errorf("there is no bucket %q: give --bucket one of %.40q", name, bucketsIn(at))
			}
			at = inner
		}
	}
	return at, nil
}

// bucketsIn lists the first few.
func bucketsIn(b *bbolt.Bucket) (names []string) {
	c := b.Cursor()
	for k, v := c.First(); k != nil && len(names) < 30; k, v = c.Next() {
		if v == nil && b.Bucket(k) != nil {
			names = append(names, string(k))
		}
	}
	return names
}

func (b *boltFile) walk(bucket *bbolt.Bucket, prefix []byte, visit visitor) error {
	if len(prefix) > store.MaxKeySize {
		return fmt.Errorf("%w: buckets are nested too deeply for their names to fit a key", store.ErrTooLarge)
	}
	return bucket.ForEach(func(k, v []byte) error {
		if v == nil {
			if inner := bucket.Bucket(k); inner != nil {
				b.nested++
				return b.walk(inner, slices.Concat(prefix, k, []byte("/")), visit)
			}
		}
		if len(k) > bbolt.MaxKeySize {
			return fmt.Errorf("%w: a page claims a key of %d bytes", store.ErrCorrupt, len(k))
		}
		return visit(slices.Concat(prefix, k), v, 0)
	})
}

func (b *boltFile) notes() []string {
	if b.nested == 0 {
		return nil
	}
	return []string{fmt.Sprintf("nested buckets: %d; their keys were imported as BUCKET/KEY", b.nested)}
}
