package bbolt_test

import (
	"archive/zip"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store/bbolt"
)

func fixturePath(format int) string { return fmt.Sprintf("testdata/format-%d.zip", format) }

// unpack returns a folder with two databases that one format wrote: new.db, and converted.db
// with its kept original. Each holds what fillFixture puts. Never write them anew.
func unpack(t *testing.T, format int) string {
	packed, folder := assert.Must(zip.OpenReader(fixturePath(format)))(t), t.TempDir()
	ok(t, errors.Join(os.CopyFS(folder, packed), packed.Close()))
	return folder
}

func fillLevel(t *testing.T, b *realbolt.Bucket, depth int) {
	ok(t, errors.Join(b.SetSequence(uint64(100+depth)), b.Put([]byte("empty"), []byte{})))
	for i := range 60 {
		ok(t, b.Put(numbered(i), fmt.Appendf(nil, "value %d at depth %d", i, depth)))
	}
	assert.Must(b.CreateBucket([]byte("hollow")))(t)
	if depth < 2 {
		fillLevel(t, assert.Must(b.CreateBucket([]byte("nested")))(t), depth+1)
	}
}

var writeFixture = flag.Bool("write-fixture", false, "add the fixture of the present format version")

func fillFixture(t *testing.T, db *realbolt.DB) {
	ok(t, db.Update(func(tx *realbolt.Tx) error {
		fillLevel(t, assert.Must(tx.CreateBucket(name))(t), 0)
		return nil
	}))
}

// addFixture writes a converted database, and a new one that is copied while its commit is not synced.
func addFixture(t *testing.T, path string) {
	folder, scratch := t.TempDir(), t.TempDir()
	original := openReal(t, filepath.Join(folder, "converted.db"), 0)
	fillFixture(t, original)
	ok(t, original.Close())
	converted, fresh := open(t, filepath.Join(folder, "converted.db"), nil), open(t, filepath.Join(scratch, "new.db"), &bbolt.Options{NoSync: true})
	var copyBucket func(from, to *bbolt.Bucket) error
	copyBucket = func(from, to *bbolt.Bucket) error {
		return errors.Join(to.SetSequence(from.Sequence()), from.ForEach(func(k, v []byte) error {
			if v == nil {
				return copyBucket(from.Bucket(k), assert.Must(to.CreateBucket(k))(t))
			}
			return to.Put(k, v)
		}))
	}
	ok(t, converted.View(func(from *bbolt.Tx) error {
		return fresh.Update(func(to *bbolt.Tx) error { return copyBucket(from.Bucket(name), assert.Must(to.CreateBucket(name))(t)) })
	}))
	ok(t, errors.Join(os.CopyFS(folder, os.DirFS(scratch)), converted.Close()))
	file := assert.Must(os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600))(t)
	w := zip.NewWriter(file)
	ok(t, errors.Join(w.AddFS(os.DirFS(folder)), w.Close(), file.Close()))
}

func TestDatabasesOfEveryFormatOpenWhole(t *testing.T) {
	t.Parallel()
	if *writeFixture {
		addFixture(t, fixturePath(manifest.Format))
	}
	model := openReal(t, newPath(t), 0)
	fillFixture(t, model)
	want := onReal(model).dump()
	for format := 2; format <= manifest.Format; format++ {
		folder := unpack(t, format)
		original := filepath.Join(folder, "converted.db.bbolt-original")
		if format > 2 {
			original = assert.Must(filepath.Glob(filepath.Join(folder, "*", "*original*")))(t)[0]
		}
		before := contents(t, original)
		for _, file := range []string{"new.db", "converted.db"} {
			path := filepath.Join(folder, file)
			for _, readOnly := range []bool{true, false, true} {
				db := open(t, path, &bbolt.Options{ReadOnly: readOnly})
				agree(t, fmt.Sprint(file, " of format ", format, ", read-only: ", readOnly), onOurs(db).dump(), want)
				assert.Must(db.Store().Verify(t.Context()))(t)
				ok(t, db.Close())
			}
			assert.Equal(t, get(t, open(t, closedAfter(t, path, "later"), nil), "k"), "later")
		}
		assert.Equal(t, contents(t, original) == before, true)
	}
}

// closedAfter gives the key k a value in a database that exists, whatever its shape.
func closedAfter(t *testing.T, path, value string) string {
	db := open(t, path, nil)
	ok(t, errors.Join(put(db, "k", value), db.Close()))
	return path
}
