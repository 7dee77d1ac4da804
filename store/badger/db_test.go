package badger_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	realbadger "github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2/z"
	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/badger"
)

func TestEveryOptionOfBadgersIsThereWithItsDefaultAndItsMethod(t *testing.T) {
	want, got := reflect.ValueOf(realbadger.DefaultOptions("dir")), reflect.ValueOf(badger.DefaultOptions("dir"))
	same := func(want, got reflect.Value) {
		for field, value := range want.Fields() {
			if field.IsExported() && field.Name != "Logger" {
				assert.Equal(t, fmt.Sprint(field.Name, got.FieldByName(field.Name)), fmt.Sprint(field.Name, value))
			}
		}
	}
	same(want, got)
	for method, with := range want.Methods() {
		if !strings.HasPrefix(method.Name, "With") || strings.HasPrefix(method.Name, "WithLogg") {
			continue
		}
		argument := reflect.Zero(with.Type().In(0))
		for _, value := range []any{true, []byte("x"), 37} {
			if reflect.ValueOf(value).CanConvert(argument.Type()) {
				argument = reflect.ValueOf(value).Convert(argument.Type())
			}
		}
		same(with.Call([]reflect.Value{argument})[0], got.MethodByName(method.Name).Call([]reflect.Value{argument})[0])
	}
	assert.Equal(t, badger.DefaultOptions("").FromSuperFlag("syncwrites=true").SyncWrites, true)
}

func TestWhatIsNotOfferedIsRefusedByName(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "db")
	assert.Is(t, assert.ErrorOf(badger.Open(small(dir).WithNumVersionsToKeep(2))), errors.ErrUnsupported, "NumVersionsToKeep")
	assert.Is(t, assert.ErrorOf(badger.Open(small(dir).WithEncryptionKey(make([]byte, 16)))), errors.ErrUnsupported, "EncryptionKey")
	assert.Is(t, assert.ErrorOf(badger.OpenManaged(small(dir))), errors.ErrUnsupported, "managed")
	assert.Says(t, assert.ErrorOf(badger.Open(small(dir).WithInMemory(true))), "InMemory")
	assert.Is(t, assert.ErrorOf(badger.Open(small(dir).WithReadOnly(true))), os.ErrNotExist)
	assert.Equal(t, namesIn(t, filepath.Dir(dir)), "")
}

func TestADatabaseInMemoryMakesNoFile(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	db := open(t, inMemory())
	ok(t, set(db, "a", "1"))
	ok(t, db.Store().Checkpoint(t.Context()))
	assert.Is(t, assert.ErrorOf(get(open(t, inMemory()), "a")), badger.ErrKeyNotFound)
	assert.Is(t, db.RunValueLogGC(0.5), badger.ErrGCInMemoryMode)
	assert.Equal(t, namesIn(t, temp), "")
}

func TestConcurrentWritersLoseNoUpdate(t *testing.T) {
	t.Parallel()
	const writers, rounds = 8, 25
	add := func(a, b []byte) []byte {
		x, _ := strconv.Atoi(string(a)) // nothing is 0
		y, _ := strconv.Atoi(string(b))
		return []byte(strconv.Itoa(x + y))
	}
	for _, sync := range []bool{false, true} {
		db := open(t, small(t.TempDir()).WithSyncWrites(sync))
		ok(t, set(db, "counter", "0"))
		var group errgroup.Group
		var given [writers * rounds]atomic.Int32
		for range writers {
			ids, merged := assert.Must(db.GetSequence([]byte("ids"), 5))(t), db.GetMergeOperator([]byte("merged"), add, 0)
			group.Go(func() error {
				for range rounds {
					id, err := ids.Next()
					if err := errors.Join(err, merged.Add([]byte("1"))); err != nil || given[id].Add(1) > 1 {
						return fmt.Errorf("the number %d: %w", id, err)
					}
					for err = badger.ErrConflict; errors.Is(err, badger.ErrConflict); {
						err = db.Update(func(txn *badger.Txn) error {
							value, err := valueIn(txn, "counter")
							return errors.Join(err, txn.Set([]byte("counter"), add([]byte(value), []byte("1"))))
						})
					}
					if err != nil {
						return err
					}
				}
				return nil
			})
		}
		ok(t, group.Wait())
		assert.Equal(t, assert.Must(get(db, "counter"))(t), "200")
		assert.Equal(t, assert.Must(get(db, "merged"))(t), "200")
	}
}

func TestABatchSplitsItselfAndAStreamSendsItAll(t *testing.T) {
	t.Parallel()
	db := open(t, inMemory().WithMemTableSize(memTableSize))
	batch := db.NewWriteBatch()
	for i := range 1000 {
		ok(t, batch.Set(fmt.Appendf(nil, "%d/%d", i%2, i), []byte("value")))
	}
	ok(t, batch.Flush())
	assert.Equal(t, db.MaxVersion(), 3)
	assert.Is(t, batch.Flush(), y.ErrCommitAfterFinish)

	copied, stream := open(t, inMemory()), db.NewStream()
	batch = copied.NewWriteBatch()
	stream.Prefix, stream.MaxSize, stream.Send = []byte("1/"), 100, func(buf *z.Buffer) error { return batch.Write(buf) }
	ok(t, errors.Join(stream.Orchestrate(t.Context()), batch.Flush()))
	assert.Equal(t, strings.Count(ours(copied).dump(), `"1/`), 500)
	assert.Equal(t, strings.Count(ours(copied).dump(), ";"), 500)
}

func TestVersionsRiseAcrossADropARestoreAndTheLossOfTheirRecord(t *testing.T) {
	t.Parallel()
	dir, restored := t.TempDir(), t.TempDir()
	db := open(t, small(dir))
	ok(t, errors.Join(set(db, "a", "1"), db.DropAll(), set(db, "b", "2")))
	var backup bytes.Buffer
	ok(t, db.Store().Backup(t.Context(), &backup))
	ok(t, errors.Join(db.Store().Delete(t.Context(), []byte("!badger!version")), db.Close()))
	ok(t, store.Restore(t.Context(), restored, &backup, nil))
	for _, dir := range []string{dir, restored} {
		db := open(t, small(dir))
		ok(t, set(db, "c", "3"))
		assert.Equal(t, db.MaxVersion(), 3)
		assert.Equal(t, strings.Count(ours(db).dump(), ";"), 2)
	}
}

func TestAnotherStoreIsRefused(t *testing.T) {
	dir := t.TempDir()
	ok(t, assert.Must(store.Open(t.Context(), dir, &store.Options{Ordered: true, Buckets: 2, Tokens: 24}))(t).Close())
	assert.Says(t, assert.ErrorOf(badger.Open(small(dir))), "store.Open")
}

func TestAnIteratorThatCannotReadDoesNotPassForFinished(t *testing.T) {
	db := open(t, inMemory())
	ok(t, errors.Join(set(db, "a", "1"), db.Store().Put(t.Context(), []byte("b"), []byte("raw")), set(db, "c", "3")))
	err := db.Update(func(txn *badger.Txn) error {
		ok(t, txn.Delete([]byte("a")))
		it := txn.NewIterator(badger.DefaultIteratorOptions)
		defer it.Close()
		it.Rewind()
		t.Error("the iterator has gone on")
		return nil
	})
	assert.Is(t, err, store.ErrCorrupt, `"b"`)
	assert.Equal(t, assert.Must(get(db, "a"))(t), "1")
	assert.Is(t, assert.ErrorOf(db.Backup(new(bytes.Buffer), 0)), store.ErrCorrupt)
}

func TestAClosedDatabaseGivesBadgersErrors(t *testing.T) {
	db := open(t, small(t.TempDir()))
	txn := db.NewTransaction(true)
	ok(t, txn.Set([]byte("a"), nil))
	assert.Is(t, db.RunValueLogGC(0.5), badger.ErrNoRewrite)
	ok(t, db.Close())
	it := txn.NewIterator(badger.DefaultIteratorOptions)
	it.Rewind()
	assert.Equal(t, it.Valid(), false)
	assert.Is(t, assert.ErrorOf(txn.Get([]byte("b"))), badger.ErrDBClosed)
	assert.Is(t, txn.Commit(), badger.ErrDBClosed)
	assert.Is(t, set(db, "a", ""), badger.ErrDBClosed)
	assert.Is(t, db.NewWriteBatch().Set([]byte("a"), nil), badger.ErrDBClosed)
	assert.Is(t, db.DropAll(), badger.ErrBlockedWrites)
	assert.Is(t, db.RunValueLogGC(0.5), badger.ErrRejected)
	assert.Equal(t, db.IsClosed(), true)
}
