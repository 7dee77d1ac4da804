package bbolt_test

import (
	"bytes"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

var inPlace = &bbolt.Options{ReadOnly: true}

func TestABboltFileIsReadWhereItIsAsBboltReadsIt(t *testing.T) {
	longest := make([]byte, realbolt.MaxKeySize) // too long to convert
	path, dump := realFile(t, 8192, func(b *realbolt.Bucket) error { return b.Put(longest, name) })
	t.Setenv("TMPDIR", newPath(t)) // which does not exist
	db, reference := open(t, path, inPlace), assert.Must(realbolt.Open(path, 0, &realbolt.Options{ReadOnly: true}))(t)
	defer func() { ok(t, reference.Close()) }()
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() { assert.Equal(t, onOurs(db).dump() == dump, true) })
	}
	for n := range 200 {
		agree(t, "read-only", onOurs(db).step(9, n), onReal(reference).step(9, n))
	}
	readers.Wait()
	copied := newPath(t)
	ok(t, db.View(func(tx *bbolt.Tx) error {
		ok(t, tx.CopyFile(copied, 0o600))
		assert.Equal(t, tx.Size(), int64(len(contents(t, copied))))
		return <-tx.Check()
	}))
	agree(t, "in a copy", onReal(openReal(t, copied, 0)).dump(), dump)
	assert.Is(t, panicOf(func() { db.Store() }).(*bbolt.ReadError), os.ErrNotExist, "DB.Store")
	assert.Equal(t, db.Info().PageSize, 8192)
	ok(t, db.Sync())
}

func TestStoreConvertsABboltFileOnceAndCloseRemovesTheCopy(t *testing.T) {
	path, dump := realFile(t, 0, nil)
	to, temporary := open(t, newPath(t), nil), t.TempDir()
	t.Setenv("TMPDIR", temporary)
	db := open(t, path, inPlace)
	ok(t, bbolt.Compact(to, db, 0))
	_, got, _ := strings.Cut(onOurs(to).dump(), separator) // after the number of commits
	_, want, _ := strings.Cut(dump, separator)
	agree(t, "compacted", got, want)
	assert.Equal(t, filesBeside(t, temporary+"/x"), "")
	assert.Equal(t, db.Store(), db.Store())
	assert.Equal(t, assert.Must(db.Store().Stats(t.Context()))(t).Keys > 3, true)
	ok(t, db.Close())
	assert.Equal(t, len(assert.Must(os.ReadDir(temporary))(t)), 0)
}

func TestABboltFileThatIsCutShortUnderItsReaderGivesErrors(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a mapped file cannot be cut short")
	}
	t.Parallel()
	path, _ := realFile(t, 0, func(b *realbolt.Bucket) error { return b.Put(name, bytes.Repeat(name, 5000)) })
	db := open(t, path, inPlace)
	tx := assert.Must(db.Begin(false))(t)
	b := tx.Bucket(name)
	value := b.Get(name)
	ok(t, os.Truncate(path, 0))
	assert.Equal(t, bytes.Equal(value, bytes.Repeat(name, 5000)), true)
	for _, read := range []func(){
		func() { b.Get(name) }, func() { b.Cursor().Seek(name) }, func() { b.Stats() }, func() { tx.Bucket(name) }, func() { tx.Inspect() },
	} {
		assert.Is(t, panicOf(read).(*bbolt.ReadError), store.ErrCorrupt)
	}
	assert.Is(t, <-tx.Check(), store.ErrCorrupt)
	assert.Is(t, tx.CopyFile(newPath(t), 0o600), store.ErrCorrupt)
	ok(t, tx.Rollback())
	assert.Is(t, db.View(func(tx *bbolt.Tx) error { return tx.ForEach(nil) }), store.ErrCorrupt)
}
