package bbolt_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

// closedWith makes a closed database in which the key k has a value.
func closedWith(t *testing.T, path, value string) string {
	db := open(t, path, small())
	ok(t, errors.Join(put(db, "k", value), db.Close()))
	return path
}

func refusal(path string, options bbolt.Options) error {
	return assert.ErrorOf(bbolt.Open(path, 0o600, &options))
}

func TestReadersShareADatabaseAndAWriterDoesNot(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	assert.Equal(t, os.IsNotExist(refusal(path, bbolt.Options{ReadOnly: true})), true)
	db := open(t, closedWith(t, path, "v"), nil)
	assert.Equal(t, refusal(path, bbolt.Options{Timeout: time.Millisecond}), bbolt.ErrTimeout)
	assert.Equal(t, refusal(path, bbolt.Options{Timeout: time.Millisecond, ReadOnly: true}), bbolt.ErrTimeout)
	ok(t, db.Close())
	assert.Equal(t, db.Path(), "")
	assert.Equal(t, put(db, "k", "late"), bbolt.ErrDatabaseNotOpen)
	assert.Equal(t, new(bbolt.DB).View(nil), bbolt.ErrDatabaseNotOpen)

	command := assert.Must(store.Open(t.Context(), assert.Must(marker.Resolve(path))(t), &store.Options{MustExist: true}))(t)
	assert.Equal(t, refusal(path, bbolt.Options{Timeout: time.Millisecond}), bbolt.ErrTimeout)
	ok(t, command.Close())

	readOnly := &bbolt.Options{ReadOnly: true}
	assert.Equal(t, get(t, open(t, path, readOnly), "k")+get(t, open(t, path, readOnly), "k"), "vv")
	assert.Equal(t, refusal(path, bbolt.Options{Timeout: time.Millisecond}), bbolt.ErrTimeout)
}

func TestAMarkerIsRemovedAndRenamedLikeTheFileThatItStandsFor(t *testing.T) {
	t.Parallel()
	path := closedWith(t, newPath(t), "old")
	ok(t, os.Rename(path, path+".old"))
	fresh := open(t, path, small())
	assert.Equal(t, get(t, fresh, "k")+get(t, open(t, path+".old", nil), "k"), "old")
	ok(t, fresh.Close())

	elsewhere := closedWith(t, newPath(t), "moved")
	ok(t, os.Rename(elsewhere, path))
	ok(t, open(t, path, nil).Close())
	ok(t, os.RemoveAll(filepath.Dir(elsewhere)))
	link := newPath(t)
	ok(t, os.Symlink(path, link))
	assert.Equal(t, get(t, open(t, link, nil), "k"), "moved")
}

func TestAMarkerWithoutItsOwnFolderIsRefused(t *testing.T) {
	t.Parallel()
	path, whole := closedWith(t, newPath(t), "v"), newPath(t)
	ok(t, os.CopyFS(filepath.Dir(whole), os.DirFS(filepath.Dir(path))))
	ok(t, put(open(t, whole, nil), "k", "only in the copy"))
	for _, copied := range []string{path + ".copy", newPath(t)} {
		ok(t, os.WriteFile(copied, []byte(contents(t, path)), 0o600))
		assert.Says(t, refusal(copied, bbolt.Options{}), "is a copy of the marker")
	}
	db := open(t, path, nil)
	assert.Equal(t, get(t, db, "k"), "v")
	assert.Says(t, db.View(func(tx *bbolt.Tx) error { return tx.CopyFile(path, 0o600) }), "is the open database")
	ok(t, db.Close())

	folder := assert.Must(marker.Resolve(path))(t)
	ok(t, os.RemoveAll(folder))
	assert.Is(t, refusal(path, bbolt.Options{}), store.ErrCorrupt, folder)
	assert.Is(t, assert.ErrorOf(os.Stat(folder)), fs.ErrNotExist)
	ok(t, os.Truncate(path, 40))
	assert.Is(t, refusal(path, bbolt.Options{}), store.ErrCorrupt, "marker is damaged")
}

func TestARestoredStoreOpensAndAnotherKindDoesNot(t *testing.T) {
	t.Parallel()
	db, restored, plain := open(t, closedWith(t, newPath(t), "v"), nil), newPath(t), t.TempDir()
	var backup bytes.Buffer
	ok(t, db.Store().Backup(t.Context(), &backup))
	ok(t, store.Restore(t.Context(), restored, &backup, nil))
	agree(t, "restored", onOurs(open(t, restored, small())).dump(), onOurs(db).dump())

	assert.Says(t, refusal(plain, bbolt.Options{}), "is a directory")
	ok(t, assert.Must(store.Open(t.Context(), plain, &store.Options{Ordered: true, Buckets: 1}))(t).Close())
	assert.Is(t, refusal(plain, bbolt.Options{}), bbolt.ErrInvalid, "store.Open")
	assert.Says(t, refusal(newPath(t), bbolt.Options{Store: &store.Options{Separator: "/"}}), "Separator")
}

func TestCompactCopiesAllInManyTransactions(t *testing.T) {
	t.Parallel()
	path, dump := realFile(t, 0, nil)
	from, to := open(t, path, small()), open(t, newPath(t), small())
	ok(t, bbolt.Compact(to, from, 10_000))
	withoutID := func(dump string) string { return dump[bytes.Index([]byte(dump), []byte(separator)):] }
	agree(t, "compacted", withoutID(onOurs(to).dump()), withoutID(dump))
	assert.Equal(t, to.Stats().TxStats.Write > 2, true)
	assert.Equal(t, bbolt.Compact(to, from, 0), bbolt.ErrBucketExists)
}

func TestOpenFileIsCalledOnce(t *testing.T) {
	t.Parallel()
	existing, _ := realFile(t, 0, nil)
	for path, extra := range map[string]int{newPath(t): os.O_EXCL, existing: 0} {
		options, calls := small(), 0
		options.OpenFile = func(name string, flag int, mode os.FileMode) (*os.File, error) {
			calls++
			return os.OpenFile(filepath.Join(filepath.Dir(path), name), flag|extra, mode)
		}
		db := open(t, filepath.Base(path), options)
		assert.Equal(t, calls, 1)
		assert.Equal(t, db.Path(), path)
	}
}

func TestAFileWithoutANameIsRefusedAndNotWaitedFor(t *testing.T) {
	t.Parallel()
	if !standin.RenamesOpenFiles {
		t.Skip("an open file cannot be removed here")
	}
	path := newPath(t)
	err := refusal(path, bbolt.Options{OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
		file, err := os.OpenFile(name, flag, mode)
		return file, errors.Join(err, os.Remove(name))
	}})
	assert.Is(t, err, os.ErrNotExist)
}

func TestAMarkerFindsItsFolderAfterEachOfManyMoves(t *testing.T) {
	t.Parallel()
	first := closedWith(t, newPath(t), "first")
	// The first place keeps an older folder of the same name, which must not be taken for this one.
	path := newPath(t)
	ok(t, os.CopyFS(filepath.Dir(path), os.DirFS(filepath.Dir(first))))
	ok(t, errors.Join(os.Remove(first), os.Chmod(path, 0o640)))
	mode := assert.Must(os.Stat(path))(t).Mode()
	closedWith(t, path, "second")
	for range 2 {
		next := newPath(t)
		ok(t, os.Rename(path, next))
		db := open(t, next, small())
		assert.Equal(t, get(t, db, "k"), "second")
		assert.Equal(t, refusal(next, bbolt.Options{Timeout: 1}), bbolt.ErrTimeout)
		ok(t, db.Close())
		assert.Equal(t, filesBeside(t, next), "app.db app.db.")
		assert.Equal(t, assert.Must(os.Stat(next))(t).Mode(), mode)
		path = next
	}
}

func TestCopyFileNeverOverwritesTheOpenMarker(t *testing.T) {
	t.Parallel()
	if !standin.RenamesOpenFiles {
		t.Skip("an open file cannot be renamed here")
	}
	path := newPath(t)
	db := open(t, path+".tmp", small())
	ok(t, os.Rename(path+".tmp", path))
	assert.Says(t, db.View(func(tx *bbolt.Tx) error { return tx.CopyFile(path, 0o600) }), "is the open database")
}

func TestADatabaseOpensAndIsRebuiltWhicheverShardIsLost(t *testing.T) {
	t.Parallel()
	for lost := range 2 {
		path, options := newPath(t), small()
		options.Store.Locations, options.Store.Archive = []string{t.TempDir(), t.TempDir()}, t.TempDir()
		db := open(t, path, options)
		fill(t, db, 20, 1)
		dump := onOurs(db).dump()
		ok(t, errors.Join(db.Store().SyncArchive(t.Context()), db.Close()))
		for _, file := range assert.Must(filepath.Glob(filepath.Join(options.Store.Locations[lost], "bucket-*")))(t) {
			ok(t, os.Remove(file))
		}

		options.Store.Partial = true
		db = open(t, path, options)
		assert.Is(t, db.View(func(tx *bbolt.Tx) error { return assert.ErrorOf(tx.WriteTo(io.Discard)) }), store.ErrUnavailable)
		assert.Must(db.Store().Rebuild(t.Context(), []int{lost}, nil))(t)
		agree(t, "rebuilt", onOurs(db).dump(), dump)
		ok(t, put(db, "k", "v"))
	}
}

func TestADamagedFormatRecordDoesNotKeepTheDatabaseShut(t *testing.T) {
	t.Parallel()
	path := closedWith(t, newPath(t), "v")
	for _, file := range assert.Must(filepath.Glob(path + ".ringshard-*/bucket-*"))(t) {
		ok(t, os.WriteFile(file, bytes.ReplaceAll([]byte(contents(t, file)), []byte("bbolt 1"), []byte("bbolt ?")), 0o600))
	}
	db := open(t, path, nil)
	assert.Equal(t, get(t, db, "k"), "v")
	assert.Is(t, assert.ErrorOf(db.Store().Verify(t.Context())), store.ErrCorrupt)
}
