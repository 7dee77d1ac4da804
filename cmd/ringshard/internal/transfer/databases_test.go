package transfer_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"
	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func smallBadger(dir string) badger.Options {
	return badger.DefaultOptions(dir).WithLogger(nil).WithMemTableSize(1 << 20).WithValueThreshold(64).WithValueLogFileSize(1 << 20).WithBlockCacheSize(1 << 20)
}

// writeBadger leaves one more table in the folder.
func writeBadger(t *testing.T, o badger.Options, entries ...*badger.Entry) {
	t.Helper()
	db := assert.Must(badger.Open(o))(t)
	for _, e := range entries {
		assert.Is(t, db.Update(func(txn *badger.Txn) error { return txn.SetEntry(e) }), nil)
	}
	assert.Is(t, db.Close(), nil)
}

func pair(key, value string) *badger.Entry { return badger.NewEntry([]byte(key), []byte(value)) }

func edit(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	assert.Is(t, os.WriteFile(path, change(assert.Must(os.ReadFile(path))(t)), 0o600), nil)
}

func TestABadgerFolderThatCannotBeReadWholeIsRefusedUnharmed(t *testing.T) {
	sound := t.TempDir()
	writeBadger(t, smallBadger(sound), pair("a", "1"))
	older := assert.Must(os.ReadFile(sound + "/MANIFEST"))(t)
	writeBadger(t, smallBadger(sound), pair("b", string(make([]byte, 100))))
	remove := func(dir, pattern string) {
		for _, path := range assert.Must(filepath.Glob(filepath.Join(dir, pattern)))(t) {
			assert.Is(t, os.Remove(path), nil)
		}
	}
	for _, c := range []struct {
		says   string
		damage bool
		change func(dir string)
	}{
		{"does not list the table 000002.sst", false, func(dir string) { edit(t, dir+"/MANIFEST", func([]byte) []byte { return older }) }},
		{"another version of Badger", false, func(dir string) {
			remove(dir, "KEYREGISTRY")
			edit(t, dir+"/MANIFEST", func(b []byte) []byte { b[7] = 4; return b })
		}},
		{"was not closed", false, func(dir string) { assert.Is(t, os.WriteFile(dir+"/00001.mem", make([]byte, 100), 0o600), nil) }},
		{"without its MANIFEST", false, func(dir string) { remove(dir, "MANIFEST") }},
		{"ValueDir", false, func(dir string) { remove(dir, "*.vlog") }},
		{"missing", true, func(dir string) { remove(dir, "000001.sst") }},
		{"000001.sst", true, func(dir string) { edit(t, dir+"/000001.sst", func(b []byte) []byte { b[len(b)-4] = 0x7f; return b }) }},
	} {
		dir := t.TempDir()
		assert.Is(t, os.CopyFS(dir, os.DirFS(sound)), nil)
		c.change(dir)
		_, _, err := imported(t, dir, transfer.Options{})
		assert.Says(t, err, c.says, "nothing was imported")
		assert.Equal(t, errors.Is(err, store.ErrCorrupt), c.damage)
	}
	db := assert.Must(badger.Open(smallBadger(sound)))(t)
	refused(t, sound, transfer.Options{}, "open in another process")
	assert.Is(t, db.Close(), nil)

	encrypted := t.TempDir()
	writeBadger(t, smallBadger(encrypted).WithEncryptionKey(make([]byte, 16)).WithIndexCacheSize(1<<20), pair("a", "1"))
	refused(t, encrypted, transfer.Options{}, "encrypted")
}

func TestWhatABadgerFolderHoldsBesideItsValuesIsNoted(t *testing.T) {
	o := smallBadger(t.TempDir()).WithExternalMagic(7)
	writeBadger(t, o, pair("twice", "1"), pair("twice", "2"), pair("tagged", "3").WithMeta(1), pair("expired", "4").WithTTL(-time.Hour))
	db := assert.Must(badger.Open(o))(t)
	list := db.GetMergeOperator([]byte("list"), func(old, added []byte) []byte { return append(old, added...) }, time.Hour)
	assert.Is(t, errors.Join(list.Add([]byte("a")), list.Add([]byte("b")), db.Close()), nil)
	notes(t, gives(t, o.Dir, transfer.Options{}, contents{"twice": "2", "tagged": "3", "list": "b"}),
		`not folded yet: 1, the first key "list"`, `earlier versions: 1, the first key "twice"`,
		`metadata: 1, the first key "tagged"`, `expired: 1, the first key "expired"`)
}

func TestWhatABoltFileHoldsBesideItsValuesIsNoted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	db := assert.Must(bbolt.Open(path, 0o600, &bbolt.Options{NoSync: true, PageSize: 4096}))(t)
	assert.Is(t, db.Update(func(tx *bbolt.Tx) error {
		users := assert.Must(tx.CreateBucket([]byte("users")))(t)
		old := assert.Must(users.CreateBucket([]byte("old")))(t)
		assert.Must(tx.CreateBucket([]byte("outbox")))(t)
		return errors.Join(users.SetSequence(42), old.Put([]byte("k"), []byte("1")), users.Put([]byte("old/k"), []byte("2")))
	}), nil)
	assert.Is(t, db.Close(), nil)
	o, want := transfer.Options{Bucket: []string{"/"}}, contents{"users/old/k": "2"}
	compressed := file(t, "app.db.gz", gzipped(t, string(assert.Must(os.ReadFile(path))(t))))
	notes(t, gives(t, compressed, o, want), `sequence: 1, the first "users at 42"`, `empty buckets: 1, the first "outbox"`, `key "users/old/k" is the first that two`)

	edit(t, path, func(b []byte) []byte { b[16] ^= 1; return b }) // the meta page of the only transaction
	notes(t, gives(t, path, o, contents{}), "last transaction may be missing")
}
