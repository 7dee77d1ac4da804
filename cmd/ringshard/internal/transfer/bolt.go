package transfer

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"strings"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/ringshard/ringshard/internal/format/boltfile"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/store"
)

// A boltFile gives the keys of one bucket. Those of a bucket nested in it get its name and a slash before them.
type boltFile struct {
	path   string
	bucket []string
}

var errInUse = errors.New("the source is open in another process: stop that, or import a copy")

func (b *boltFile) each(n *notes, visit visitor) error {
	return closeguard.Faults(func() (err error) {
		db, err := bbolt.Open(b.path, 0, &bbolt.Options{ReadOnly: true, Timeout: disk.LockPatience})
		if errors.Is(err, bolterrors.ErrTimeout) {
			return errInUse
		} else if errors.Is(err, bolterrors.ErrChecksum) {
			return fmt.Errorf("%w: both meta pages of the bbolt file fail their checksums", store.ErrCorrupt)
		} else if err != nil {
			return fmt.Errorf("cannot read it as a bbolt file: %w", err)
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		return db.View(func(tx *bbolt.Tx) error {
			chosen, err := b.choose(tx.Cursor().Bucket())
			if err != nil {
				return err
			}
			if err := boltfile.CheckAll(chosen); err != nil {
				return err
			}
			if err := b.checkMetaPages(n, db.Info().PageSize); err != nil {
				return err
			}
			return walkBucket(chosen, nil, n, visit)
		})
	})
}

// choose checks only the buckets on its way, so that damage in another does not stop the import.
func (b *boltFile) choose(at *bbolt.Bucket) (*bbolt.Bucket, error) {
	if err := boltfile.CheckOwn(at); err != nil {
		return nil, err
	}
	if len(b.bucket) == 0 {
		names := bucketsIn(at)
		if len(names) == 0 {
			return at, nil
		} else if len(names) > 1 {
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
			if err := boltfile.CheckOwn(inner); err != nil {
				return nil, err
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

// walkBucket takes the path from the chosen bucket to this one as prefix.
func walkBucket(bucket *bbolt.Bucket, prefix []byte, n *notes, visit visitor) error {
	if len(prefix) > store.MaxKeySize {
		return fmt.Errorf("%w: buckets are nested too deeply for their names to fit a key", store.ErrTooLarge)
	}
	name := cmp.Or(strings.TrimSuffix(string(prefix), "/"), "the chosen bucket")
	if bucket.Sequence() != 0 {
		n.count("buckets with a sequence: %s; the store does not keep it, so carry it over before your program gives out IDs", named(fmt.Sprintf("%.70s at %d", name, bucket.Sequence())))
	}
	var last []byte
	err := bucket.ForEach(func(k, v []byte) error {
		// bbolt has no checksums of its pages, but one that is out of place shows in the order.
		if len(k) > bbolt.MaxKeySize {
			return fmt.Errorf("%w: a page claims a key of %d bytes", store.ErrCorrupt, len(k))
		} else if bytes.Compare(k, last) <= 0 {
			return fmt.Errorf("%w: the key %.100q is out of order in its bucket", store.ErrCorrupt, k)
		}
		last = k
		key := slices.Concat(prefix, k)
		if v == nil {
			if inner := bucket.Bucket(k); inner != nil {
				n.count("nested buckets: %s; their keys were imported as BUCKET/KEY", place{name: key})
				return walkBucket(inner, append(key, '/'), n, visit)
			}
		}
		return visit(entry{key: key, value: v})
	})
	if last == nil && prefix != nil {
		n.count("empty buckets: %s; they were left out", named(name))
	}
	return err
}

// A bbolt file starts with two meta pages. After the page's header, each has the
// magic number, more fields, and a checksum of those.
const boltMetaAt, boltMetaSize = 16, 56

// isBolt also looks at the second meta page, for the usual sizes of page.
func isBolt(head string) bool {
	return slices.ContainsFunc([]int{0, 4 << 10, 16 << 10, 64 << 10}, func(page int) bool {
		meta := head[min(page+boltMetaAt, len(head)):]
		return strings.HasPrefix(meta, "\xed\xda\x0c\xed") || strings.HasPrefix(meta, "\xed\x0c\xda\xed")
	})
}

// checkMetaPages notes a bad meta page, where bbolt falls back on the other without a word.
func (b *boltFile) checkMetaPages(n *notes, pageSize int) error {
	head, err := readHead(b.path)
	for _, page := range []int{0, pageSize} {
		meta := []byte(head[min(page+boltMetaAt, len(head)):])
		if len(meta) < boltMetaSize+8 {
			break
		}
		sum := fnv.New64a()
		_, _ = sum.Write(meta[:boltMetaSize]) // a hash cannot fail
		if sum.Sum64() != binary.NativeEndian.Uint64(meta[boltMetaSize:]) {
			n.add("one of the file's two meta pages is damaged, so its last transaction may be missing")
		}
	}
	return err
}
