package bbolt_test

import (
	"archive/zip"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store/bbolt"
)

// unpackFormat2 returns a folder with two databases that commit c588b77 wrote: new.db, and
// converted.db with its kept original. Each holds what fillAsInFormat2 puts. Never write them anew.
func unpackFormat2(t *testing.T) string {
	packed, folder := assert.Must(zip.OpenReader("testdata/format-2.zip"))(t), t.TempDir()
	ok(t, errors.Join(os.CopyFS(folder, packed), packed.Close()))
	return folder
}

func fillAsInFormat2(t *testing.T, b *realbolt.Bucket, depth int) {
	ok(t, errors.Join(b.SetSequence(uint64(100+depth)), b.Put([]byte("empty"), []byte{})))
	for i := range 60 {
		ok(t, b.Put(numbered(i), fmt.Appendf(nil, "value %d at depth %d", i, depth)))
	}
	assert.Must(b.CreateBucket([]byte("hollow")))(t)
	if depth < 2 {
		fillAsInFormat2(t, assert.Must(b.CreateBucket([]byte("nested")))(t), depth+1)
	}
}

func TestDatabasesOfFormat2OpenWhole(t *testing.T) {
	t.Parallel()
	model := openReal(t, newPath(t), 0)
	ok(t, model.Update(func(tx *realbolt.Tx) error {
		fillAsInFormat2(t, assert.Must(tx.CreateBucket(name))(t), 0)
		return nil
	}))
	want, folder := onReal(model).dump(), unpackFormat2(t)
	original := filepath.Join(folder, "converted.db.bbolt-original")
	before := contents(t, original)
	for _, file := range []string{"new.db", "converted.db"} {
		path := filepath.Join(folder, file)
		for _, readOnly := range []bool{true, false, true} {
			db := open(t, path, &bbolt.Options{ReadOnly: readOnly})
			agree(t, fmt.Sprint(file, ", read-only: ", readOnly), onOurs(db).dump(), want)
			assert.Must(db.Store().Verify(t.Context()))(t)
			ok(t, db.Close())
		}
		assert.Equal(t, get(t, open(t, closedAfter(t, path, "later"), nil), "k"), "later")
	}
	assert.Equal(t, contents(t, original) == before, true)
}

// closedAfter gives the key k a value in a database that exists, whatever its shape.
func closedAfter(t *testing.T, path, value string) string {
	db := open(t, path, nil)
	ok(t, errors.Join(put(db, "k", value), db.Close()))
	return path
}
