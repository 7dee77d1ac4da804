package badger_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	realbadger "github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/badger"
)

func concatenate(a, b []byte) []byte { return append(bytes.Clone(a), b...) }

// writeSome writes a few of each kind of key, among them a merge that is not folded.
func writeSome(db *realbadger.DB) error {
	set := func(e *realbadger.Entry) error {
		return db.Update(func(txn *realbadger.Txn) error { return txn.SetEntry(e) })
	}
	entry := func(key, value string) *realbadger.Entry { return realbadger.NewEntry([]byte(key), []byte(value)) }
	merged := db.GetMergeOperator([]byte("merged"), concatenate, time.Hour)
	return errors.Join(
		set(entry("twice", "old")), set(entry("twice", "new").WithDiscard()), set(entry("empty", "").WithMeta(7)),
		set(entry("logged", strings.Repeat("v", 2*valueThreshold))), set(entry("expired", "x").WithTTL(-time.Hour)),
		set(&realbadger.Entry{Key: []byte("later"), ExpiresAt: 1 << 32}), set(&realbadger.Entry{Key: []byte("far"), ExpiresAt: 1 << 63}),
		set(entry("merged", "0")), merged.Add([]byte("1")), merged.Add([]byte("2")), set(entry("deleted", "x")),
		db.Update(func(txn *realbadger.Txn) error { return txn.Delete([]byte("deleted")) }),
	)
}

// realFolder fills and closes a Badger database, and returns what it holds.
func realFolder(t *testing.T, options realbadger.Options) (dump string) {
	db := openReal(t, options)
	ok(t, writeSome(db))
	dump = theirs(db).dump()
	ok(t, db.Close())
	return dump
}

func checkSome(t *testing.T, db *badger.DB, dump string) {
	t.Helper()
	assert.Equal(t, ours(db).dump(), dump)
	assert.Equal(t, db.MaxVersion(), 12)
	assert.Equal(t, string(assert.Must(db.GetMergeOperator([]byte("merged"), concatenate, 0).Get())(t)), "012")
}

// image describes all files under a folder.
func image(t *testing.T, dir string) string {
	var text strings.Builder
	ok(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if text.WriteString(name); err == nil && !entry.IsDir() {
			text.Write(assert.Must(os.ReadFile(filepath.Join(dir, name)))(t))
		}
		return err
	}))
	return text.String()
}

func TestAFolderIsConvertedAndItsOriginalKept(t *testing.T) {
	t.Parallel()
	dir, values := t.TempDir(), t.TempDir()
	dump := realFolder(t, smallReal(dir).WithValueDir(values).WithExternalMagic(5))
	ok(t, os.WriteFile(filepath.Join(dir, "config"), nil, 0o600))
	before, options := image(t, dir), small(dir).WithValueDir(values).WithExternalMagic(5)

	assert.Says(t, assert.ErrorOf(badger.Open(options.WithValueDir(dir))), "unchanged", "logged", "ValueDir")
	assert.Says(t, assert.ErrorOf(badger.Open(options.WithExternalMagic(6))), "unchanged", "ExternalMagicVersion 5")
	assert.Is(t, assert.ErrorOf(store.Open(t.Context(), dir, nil)), store.ErrNoStore, "Badger database", "store/badger")
	reader := open(t, options.WithReadOnly(true))
	checkSome(t, reader, dump)
	ok(t, reader.Close())
	assert.Equal(t, image(t, dir) == before, true)

	db := open(t, options)
	checkSome(t, db, dump)
	ok(t, set(db, "since", "the conversion"))
	ok(t, db.Close())
	assert.Equal(t, namesIn(t, dir), "MANIFEST badger-original config ringshard")
	assert.Says(t, assert.ErrorOf(realbadger.Open(smallReal(dir))), "bad magic")
	assert.Is(t, assert.ErrorOf(store.Open(t.Context(), dir, nil)), store.ErrNoStore, "DB.Store")
	assert.Says(t, assert.ErrorOf(badger.Open(options.WithExternalMagic(6))), "ExternalMagicVersion 5")
	assert.Equal(t, assert.Must(get(open(t, options), "since"))(t), "the conversion")
	kept := smallReal(filepath.Join(dir, standin.OriginalFolder)).WithValueDir(values).WithExternalMagic(5)
	assert.Equal(t, theirs(openReal(t, kept)).dump(), dump)
}

func writeAndStay(args []string) error {
	db, err := realbadger.Open(smallReal(args[0]))
	if err == nil {
		err = writeSome(db)
	}
	if err == nil {
		fmt.Println("written")
		time.Sleep(time.Hour)
	}
	return err
}

func TestAFolderThatCrashedIsRecoveredInACopy(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	killAt(t, "written", "real", dir)
	log := assert.Must(os.ReadFile(filepath.Join(dir, "00001.mem")))(t)
	checkSome(t, open(t, small(dir)), realFolder(t, smallReal(t.TempDir())))
	assert.Equal(t, bytes.Equal(assert.Must(os.ReadFile(filepath.Join(dir, standin.OriginalFolder, "00001.mem")))(t), log), true)
}

func convertUpTo(args []string) error {
	standin.Reached = func(step standin.Step) {
		if string(step) == args[1] {
			fmt.Println(step)
			time.Sleep(time.Hour)
		}
	}
	_, err := badger.Open(small(args[0]))
	return err
}

func TestAKillAtAnyStepOfAConversionLosesNothing(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	source := t.TempDir()
	dump := realFolder(t, smallReal(source))
	for step, converted := range map[standin.Step]bool{
		standin.Drafted: false, standin.Filled: false, standin.Kept: false, standin.Placed: true, standin.Gathered: true,
	} {
		dir := t.TempDir()
		ok(t, os.CopyFS(dir, os.DirFS(source)))
		killAt(t, string(step), "convert", dir, string(step))
		old, err := realbadger.Open(smallReal(dir))
		if assert.Equal(t, err != nil, converted); !converted {
			assert.Equal(t, theirs(old).dump(), dump)
			ok(t, old.Close())
		}
		checkSome(t, open(t, small(dir)), dump)
		assert.Equal(t, namesIn(t, dir), "MANIFEST badger-original ringshard")
		assert.Equal(t, theirs(openReal(t, smallReal(filepath.Join(dir, standin.OriginalFolder)))).dump(), dump)
	}
}

func TestAFolderThatCannotBeConvertedWholeIsLeftAsItIs(t *testing.T) {
	t.Parallel()
	change := func(fn func(*realbadger.DB) error) func(*testing.T, string) {
		return func(t *testing.T, dir string) {
			db := openReal(t, smallReal(dir).WithNamespaceOffset(0))
			ok(t, errors.Join(fn(db), db.Close()))
		}
	}
	for says, spoil := range map[string]func(*testing.T, string){
		"limits here": change(func(db *realbadger.DB) error {
			return db.Update(func(txn *realbadger.Txn) error { return txn.Set(make([]byte, store.MaxKeySize+1), nil) })
		}),
		"banned namespaces": change(func(db *realbadger.DB) error { return db.BanNamespace(1) }),
		"MANIFEST is missing": func(t *testing.T, dir string) {
			realFolder(t, smallReal(dir))
			ok(t, os.Remove(filepath.Join(dir, "MANIFEST")))
		},
		"000001.sst": func(t *testing.T, dir string) {
			realFolder(t, smallReal(dir))
			ok(t, os.Truncate(filepath.Join(dir, "000001.sst"), 100))
		},
		"encrypted": func(t *testing.T, dir string) {
			realFolder(t, smallReal(dir).WithEncryptionKey(make([]byte, 16)).WithIndexCacheSize(1<<20))
		},
		"removed or replaced": func(t *testing.T, dir string) {
			ok(t, open(t, small(dir)).Close())
			ok(t, os.Remove(filepath.Join(dir, "MANIFEST")))
		},
	} {
		t.Run(says, func(t *testing.T) {
			dir := t.TempDir()
			spoil(t, dir)
			before := image(t, dir)
			assert.Says(t, assert.ErrorOf(badger.Open(small(dir).WithNamespaceOffset(0))), says)
			assert.Equal(t, image(t, dir) == before, true)
		})
	}
}

func TestTheTwoLibrariesKeepEachOtherOut(t *testing.T) {
	t.Parallel()
	const locked = "Cannot acquire directory lock"
	dir := t.TempDir()
	old := openReal(t, smallReal(dir))
	assert.Is(t, assert.ErrorOf(badger.Open(small(dir))), store.ErrLocked, locked)
	ok(t, old.Close())
	db := open(t, small(dir))
	assert.Says(t, assert.ErrorOf(realbadger.Open(smallReal(dir))), locked)
	assert.Is(t, assert.ErrorOf(badger.Open(small(dir).WithReadOnly(true))), store.ErrLocked)
	ok(t, db.Close())
	open(t, small(dir).WithReadOnly(true))
	assert.Is(t, set(open(t, small(dir).WithReadOnly(true)), "a", ""), badger.ErrReadOnlyTxn)
}

func TestEitherLibraryLoadsTheOthersBackup(t *testing.T) {
	t.Parallel()
	old, db := openReal(t, smallReal(t.TempDir())), open(t, inMemory())
	ok(t, writeSome(old))
	var whole, changes, back bytes.Buffer
	since := assert.Must(old.Backup(&whole, 0))(t)
	ok(t, db.Load(bytes.NewReader(whole.Bytes()), 16))
	checkSome(t, db, theirs(old).dump())

	ok(t, old.Update(func(txn *realbadger.Txn) error {
		return errors.Join(txn.Delete([]byte("far")), txn.Set([]byte("twice"), nil))
	}))
	ok(t, old.GetMergeOperator([]byte("merged"), concatenate, time.Hour).Add([]byte("3")))
	assert.Must(old.Backup(&changes, since))(t)
	ok(t, db.Load(&changes, 16))
	assert.Equal(t, ours(db).dump(), theirs(old).dump())

	assert.Equal(t, assert.Must(db.Backup(&back, 0))(t), old.MaxVersion())
	again := openReal(t, smallReal(t.TempDir()))
	ok(t, again.Load(&back, 16))
	assert.Equal(t, theirs(again).dump(), theirs(old).dump())
	assert.Equal(t, string(assert.Must(again.GetMergeOperator([]byte("merged"), concatenate, time.Hour).Get())(t)), "0123")

	ok(t, db.Load(bytes.NewReader(whole.Bytes()), 16))
	assert.Equal(t, assert.Must(get(db, "twice"))(t), "") // the newer version stays
	assert.Is(t, assert.ErrorOf(db.Backup(&back, 1)), errors.ErrUnsupported)
	assert.Says(t, db.Load(bytes.NewReader(whole.Bytes()[:whole.Len()-1]), 16), "cut short")
	assert.Is(t, db.Load(strings.NewReader("something else"), 16), badger.ErrInvalidDump)
}
