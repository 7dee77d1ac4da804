package badger_test

// These tests are of what programs do because Badger lets them, whatever its documentation says.

import (
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	realbadger "github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store/badger"
)

func TestItemsCanBeKeptPastNextAndAppendedTo(t *testing.T) {
	db := open(t, inMemory())
	var want []string
	for i := range 10 {
		key, value := fmt.Sprint(i), strings.Repeat(fmt.Sprint(i), 1+i*200)
		ok(t, set(db, key, value))
		want = append(want, key+value)
	}
	for _, prefetch := range []bool{false, true} {
		ok(t, db.View(func(txn *badger.Txn) error {
			var items []*badger.Item
			it := txn.NewIterator(badger.IteratorOptions{PrefetchValues: prefetch})
			for it.Rewind(); it.Valid(); it.Next() {
				items = append(items, it.Item())
				_ = append(it.Item().Key(), "overrun the key"...)
			}
			it.Close()
			var got []string
			for _, item := range items {
				got = append(got, string(item.Key())+string(assert.Must(item.ValueCopy(nil))(t)))
			}
			assert.Equal(t, strings.Join(got, " "), strings.Join(want, " "))
			return nil
		}))
	}
}

func TestATransactionThatIsDroppedEnds(t *testing.T) {
	db := open(t, inMemory())
	ok(t, set(db, "a", "1"))
	kept := db.NewTransaction(false).NewIterator(badger.DefaultIteratorOptions)
	for i := range 100 {
		txn := db.NewTransaction(i%2 == 0)
		assert.Equal(t, assert.Must(valueIn(txn, "a"))(t), "1")
	}
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(time.Millisecond) {
		runtime.GC()
		count, _ := core.Of(db.Store()).Snapshots.Open()
		if count <= 1 {
			break
		} else if time.Now().After(deadline) {
			t.Fatalf("%d transactions are still open", count)
		}
	}
	kept.Rewind()
	assert.Equal(t, kept.Valid(), true)
}

func TestAListWithSeveralVersionsLeavesTheNewest(t *testing.T) {
	db := open(t, inMemory())
	entry := func(key string, version uint64) *pb.KV {
		return &pb.KV{Key: []byte(key), Value: fmt.Append(nil, version), Version: version}
	}
	batch := db.NewWriteBatch()
	list := &pb.KVList{Kv: []*pb.KV{entry("a", 9), entry("a", 5), entry("a", 7), entry("b", 1), entry("b", 2)}}
	ok(t, errors.Join(batch.WriteList(list), batch.Flush()))
	assert.Equal(t, assert.Must(get(db, "a"))(t)+assert.Must(get(db, "b"))(t), "92")
}

func TestASuperFlagSetsWhatBadgersDoesOrFailsOpen(t *testing.T) {
	for _, text := range []string{
		"", "SyncWrites=true; numgoroutines = 0x10;", "dir=a=b; detectconflicts=; bloomfalsepositive=0.5; valuelogmaxentries=7",
		"compression=zstd:5", "compression=zstd", "compression=none", "compression=snappy",
	} {
		want := reflect.ValueOf(realbadger.DefaultOptions("d").WithLogger(nil).FromSuperFlag(text))
		got := reflect.ValueOf(badger.DefaultOptions("d").WithLogger(nil).FromSuperFlag(text))
		for field, value := range want.Fields() {
			if field.IsExported() {
				assert.Equal(t, fmt.Sprint(text, field.Name, got.FieldByName(field.Name)), fmt.Sprint(text, field.Name, value))
			}
		}
	}
	for _, text := range []string{"syncwrites", "syncwrites=maybe", "nosuch=1", "store=1", "encryptionkey=k", "compression=lz4"} {
		name, _, _ := strings.Cut(text, "=")
		assert.Says(t, assert.ErrorOf(badger.Open(inMemory().FromSuperFlag(text).FromSuperFlag(""))), "FromSuperFlag", name)
	}
}

func TestAReaderMayCallWhatBadgersMay(t *testing.T) {
	t.Parallel()
	options := small(t.TempDir())
	db := open(t, options)
	ok(t, errors.Join(set(db, "a", "1"), db.Close()))
	db = open(t, options.WithReadOnly(true))
	ok(t, errors.Join(db.Sync(), db.VerifyChecksum(), db.Update(func(*badger.Txn) error { return nil })))
	assert.Is(t, set(db, "a", "2"), badger.ErrReadOnlyTxn)
}
