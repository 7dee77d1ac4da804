package bolt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
)

// A pagedFile is a closed file with a branch for its root, long leaves and free pages.
type pagedFile struct {
	*testing.T
	path           string
	data           []byte
	root, freeList uint64
}

const pagedKeys = 40

func newPagedFile(t *testing.T) *pagedFile {
	p := &pagedFile{T: t, path: filepath.Join(t.TempDir(), "bucket")}
	b, err := driver{}.Create(t.Context(), p.path, backend.Config{})
	p.must(err)
	for i := range pagedKeys {
		p.must(b.Apply(t.Context(), []backend.Op{{Key: fmt.Appendf(nil, "%03d", i), Value: make([]byte, 5000)}}))
	}
	f := b.(*file)
	m, err := newestMeta(f.watch.handle)
	p.must(err)
	p.freeList = m.freeList
	p.must(f.db.View(func(tx *bbolt.Tx) error { p.root = uint64(tx.Bucket(rootName).Root()); return nil }))
	p.must(b.Close())
	p.data, err = os.ReadFile(p.path)
	p.must(err)
	return p
}

func (p *pagedFile) must(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

// child returns the bytes of the root's i-th page number.
func (p *pagedFile) child(i int) []byte {
	return p.data[int(p.root)*pageSize+pageHeaderSize+i*branchElementSize+8:]
}

// refused writes the damage, and checks that opening reports it and changes nothing.
func (p *pagedFile) refused(c backend.Config) {
	p.Helper()
	p.must(os.WriteFile(p.path, p.data, 0o600))
	if _, err := (driver{}).Open(p.Context(), p.path, c); !errors.Is(err, backend.ErrCorrupt) {
		p.Fatalf("got %v, want damage", err)
	}
	if after, err := os.ReadFile(p.path); err != nil || !bytes.Equal(after, p.data) {
		p.Fatal("the file has changed", err)
	}
}

func (p *pagedFile) readable(c backend.Config) (n int) {
	b, err := driver{}.Open(p.Context(), p.path, c)
	p.must(err)
	for i := range pagedKeys {
		if _, err := b.Get(p.Context(), fmt.Appendf(nil, "%03d", i)); err == nil {
			n++
		}
	}
	p.must(b.Close())
	return n
}

func TestACycleOfPagesIsRefusedAndSalvagedAround(t *testing.T) {
	p := newPagedFile(t)
	binary.NativeEndian.PutUint64(p.child(3), p.root)
	p.refused(backend.Config{})
	p.refused(backend.Config{ReadOnly: true})
	if n := p.readable(backend.Config{ReadOnly: true, Salvage: true}); n < pagedKeys-4 || n == pagedKeys {
		t.Fatalf("%d of %d keys are salvaged", n, pagedKeys)
	}
}

func TestAUsedPageInTheFreeListForbidsOnlyWrites(t *testing.T) {
	for name, offset := range map[string]uint64{"a leaf's first page": 0, "a leaf's second page": 1} {
		t.Run(name, func(t *testing.T) {
			p := newPagedFile(t)
			list := p.data[p.freeList*pageSize:]
			binary.NativeEndian.PutUint16(list[10:], 1)
			binary.NativeEndian.PutUint64(list[pageHeaderSize:], binary.NativeEndian.Uint64(p.child(3))+offset)
			p.refused(backend.Config{})
			if n := p.readable(backend.Config{ReadOnly: true}); n != pagedKeys {
				t.Fatalf("%d of %d keys are read", n, pagedKeys)
			}
		})
	}
}
