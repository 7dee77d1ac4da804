package embedded_test

// These tests hold each embedded engine to the same promises about its files.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/badger"
	_ "github.com/ringshard/ringshard/backend/bolt"
	_ "github.com/ringshard/ringshard/backend/pebble"
)

var (
	allEngines    = []string{"bolt", "badger", "pebble"}
	folderEngines = allEngines[1:]
)

// A bucket is one engine's files at a path, and what was acknowledged there.
type bucket struct {
	*testing.T
	engine string
	driver backend.Driver
	path   string
	want   map[string][]byte
	random *rand.ChaCha8
}

func newBucket(t *testing.T, engine string) (*bucket, backend.Backend) {
	b := &bucket{T: t, engine: engine, path: filepath.Join(t.TempDir(), "bucket"), want: map[string][]byte{}, random: rand.NewChaCha8([32]byte{})}
	var err error
	b.driver, err = backend.Lookup(engine)
	b.is(err, nil)
	return b, b.keep(b.driver.Create(t.Context(), b.path, backend.Config{}))
}

func onEngines(t *testing.T, engines []string, test func(*bucket, backend.Backend)) {
	for _, engine := range engines {
		t.Run(engine, func(t *testing.T) { test(newBucket(t, engine)) })
	}
}

func (b *bucket) is(err, want error) {
	b.Helper()
	if !errors.Is(err, want) {
		b.Fatalf("got error %v, want %v", err, want)
	}
}

func (b *bucket) keep(db backend.Backend, err error) backend.Backend {
	b.Helper()
	b.is(err, nil)
	b.Cleanup(func() { _ = db.Close() })
	return db
}

func (b *bucket) open(c backend.Config) backend.Backend {
	b.Helper()
	return b.keep(b.driver.Open(b.Context(), b.path, c))
}

func key(i int) []byte { return fmt.Appendf(nil, "key-%05d", i) }

// put commits n keys from first on, with random values, or deletes them if size is negative.
func (b *bucket) put(db backend.Backend, first, n, size int) error {
	ops := make([]backend.Op, n)
	for i := range ops {
		if ops[i].Key = key(first + i); size >= 0 {
			ops[i].Value = make([]byte, size)
			_, _ = b.random.Read(ops[i].Value)
		}
	}
	if err := db.Apply(b.Context(), ops); err != nil {
		return err
	}
	for _, op := range ops {
		if b.want[string(op.Key)] = op.Value; size < 0 {
			delete(b.want, string(op.Key))
		}
	}
	return nil
}

// holds checks that all but so many of the acknowledged records are right, and that deleted ones are gone.
func (b *bucket) holds(db backend.Backend, allBut int) {
	b.Helper()
	right, other := 0, 0
	b.is(db.Scan(b.Context(), backend.Range{}, func(key, value []byte) bool {
		if want, ok := b.want[string(key)]; ok && bytes.Equal(value, want) {
			right++
		} else {
			other++
		}
		return true
	}), nil)
	if right < len(b.want)-allBut || other > allBut {
		b.Fatalf("%d of %d records are right, and there are %d others", right, len(b.want), other)
	}
}

// copied returns a copy of the files. That of an idle, open bucket is what a kill would leave.
func (b *bucket) copied(t *testing.T) *bucket {
	c := *b
	c.T, c.path, c.want = t, filepath.Join(t.TempDir(), "bucket"), maps.Clone(b.want)
	for still := false; !still; { // the engine may be flushing, or removing old files
		b.is(os.RemoveAll(c.path), nil)
		sums := map[string]uint64{}
		b.eachFile(func(path string, data []byte) {
			to := c.path + path[len(b.path):]
			b.is(os.MkdirAll(filepath.Dir(to), 0o700), nil)
			b.is(os.WriteFile(to, data, 0o600), nil)
			sums[path] = xxhash.Sum64(data)
		})
		still = maps.Equal(sums, b.fingerprint())
	}
	return &c
}

// eachFile leaves out the far end of Badger's sparse value log, which these tests never reach.
func (b *bucket) eachFile(visit func(path string, data []byte)) {
	b.is(filepath.WalkDir(b.path, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		f, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) { // removed since the listing
			return nil
		}
		b.is(err, nil)
		info, err := f.Stat()
		b.is(err, nil)
		data := make([]byte, min(info.Size(), 4<<20))
		_, err = f.ReadAt(data, 0)
		visit(path, data)
		return errors.Join(err, f.Close())
	}), nil)
}

func (b *bucket) fingerprint() map[string]uint64 {
	sums := map[string]uint64{}
	b.eachFile(func(path string, data []byte) { sums[path] = xxhash.Sum64(data) })
	return sums
}

func (b *bucket) unchanged(before map[string]uint64) {
	b.Helper()
	if after := b.fingerprint(); !maps.Equal(after, before) {
		b.Fatalf("the files have changed from\n%v to\n%v", before, after)
	}
}

// newest returns the last file whose name matches.
func (b *bucket) newest(pattern string) string {
	b.Helper()
	paths, _ := filepath.Glob(filepath.Join(b.path, pattern))
	if len(paths) == 0 {
		b.Fatalf("no file matches %s", pattern)
	}
	return slices.Max(paths)
}

func (b *bucket) edit(path string, change func([]byte) []byte) {
	data, err := os.ReadFile(path)
	b.is(err, nil)
	b.is(os.WriteFile(path, change(data), 0o600), nil)
}

// flipValue turns over a bit of a key's value, in the newest file that matches.
func (b *bucket) flipValue(pattern string, i int) {
	b.edit(b.newest(pattern), func(data []byte) []byte {
		data[bytes.Index(data, b.want[string(key(i))][:16])+3] ^= 1
		return data
	})
}

// names gives the patterns of an engine's write-ahead log and of the file that lists its tables.
func (b *bucket) names() (log, manifest string) {
	if b.engine == "badger" {
		return "*.mem", "MANIFEST"
	}
	return "*.log", "MANIFEST-*"
}

func checkFiles(ctx context.Context, db backend.Backend) error {
	return backend.CapabilitiesOf(db).FileChecker.CheckFiles(ctx)
}
