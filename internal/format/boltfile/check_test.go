package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A sample is a file with a tree of two levels, an inline bucket and a long value.
type sample struct {
	data         []byte
	root, branch int // where those pages start
}

func newSample(t *testing.T) (s sample) {
	path := filepath.Join(t.TempDir(), "sample")
	db := assert.Must(bbolt.Open(path, 0o600, &bbolt.Options{PageSize: PageSize, NoSync: true}))(t)
	assert.Is(t, db.Update(func(tx *bbolt.Tx) error {
		inline, tree := assert.Must(tx.CreateBucket([]byte("a")))(t), assert.Must(tx.CreateBucket([]byte("b")))(t)
		err := errors.Join(inline.Put([]byte("k"), []byte("v")), tree.Put([]byte("long"), make([]byte, 9000)))
		for i := range 100 {
			err = errors.Join(err, tree.Put(fmt.Appendf(nil, "%03d", i), make([]byte, 100)))
		}
		return err
	}), nil)
	assert.Is(t, db.View(func(tx *bbolt.Tx) error {
		s.root, s.branch = int(tx.Cursor().Bucket().Root())*PageSize, int(tx.Bucket([]byte("b")).Root())*PageSize
		s.data = assert.Must(os.ReadFile(path))(t)[:tx.Size()]
		return nil
	}), nil)
	assert.Is(t, db.Close(), nil)
	return s
}

// with runs use on the root bucket of the sample, with some of its bytes replaced.
func (s sample) with(t *testing.T, path string, at int, damage []byte, use func(*bbolt.Bucket) error) error {
	data := bytes.Clone(s.data)
	copy(data[at:], damage)
	assert.Is(t, os.WriteFile(path, data, 0o600), nil)
	db := assert.Must(bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true}))(t)
	return errors.Join(db.View(func(tx *bbolt.Tx) error { return use(tx.Cursor().Bucket()) }), db.Close())
}

func TestCheckNamesEachWayInWhichPagesMislead(t *testing.T) {
	s, path := newSample(t), filepath.Join(t.TempDir(), "damaged")
	const firstChild = pageHeaderSize + 8
	inline := s.root + pageHeaderSize + 2*elementSize + len("a")
	number := func(start int) []byte { return order.AppendUint64(nil, uint64(start/PageSize)) }
	assert.Is(t, s.with(t, path, 0, nil, CheckAll), nil)
	for _, c := range []struct {
		at     int
		damage []byte
		says   string
	}{
		{s.branch + firstChild, number(s.branch), "reached twice"},
		{s.branch + firstChild, s.data[s.branch+firstChild+elementSize:][:8], "reached twice"},
		{s.branch + firstChild, number(len(s.data)), "outside"},
		{s.branch + 10, []byte{0, 0}, "neither keys nor a branch"},
		{s.branch + 10, []byte{0xff, 0xff}, "more keys than fit"},
		{s.branch + 12, []byte{0xff, 0xff, 0xff, 0xff}, "page"},
		{inline, number(s.root), "reached twice"},
		{inline + nestedHeaderSize + 8, order.AppendUint16(nil, branchPage), "neither keys nor a branch"},
		{s.root + pageHeaderSize + 12, order.AppendUint32(nil, 1<<30), "past its end"},
	} {
		assert.Is(t, s.with(t, path, c.at, c.damage, CheckAll), backend.ErrCorrupt, c.says)
	}
	assert.Is(t, s.with(t, path, s.branch+firstChild, number(s.branch), CheckOwn), nil)
}

func TestWhatPassesTheCheckReadsAsNoMoreThanTheFile(t *testing.T) {
	s, path, random := newSample(t), filepath.Join(t.TempDir(), "damaged"), rand.New(rand.NewPCG(1, 2))
	var sizeOf func(*bbolt.Bucket) int
	sizeOf = func(b *bbolt.Bucket) (size int) {
		_ = b.ForEach(func(key, value []byte) error { // the function never fails
			size += len(key) + len(value)
			if inner := b.Bucket(key); inner != nil {
				size += sizeOf(inner)
			}
			return nil
		})
		return size
	}
	for range 300 {
		at := (firstUsable+random.IntN(len(s.data)/PageSize-firstUsable))*PageSize + random.IntN(100)
		err := s.with(t, path, at, []byte{byte(random.IntN(16))}, func(root *bbolt.Bucket) error {
			if err := CheckAll(root); err != nil {
				return err
			}
			assert.Equal(t, sizeOf(root) < len(s.data), true)
			return nil
		})
		assert.Equal(t, err == nil || errors.Is(err, backend.ErrCorrupt), true)
	}
}
