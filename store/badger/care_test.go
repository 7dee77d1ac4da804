package badger_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/badger"
)

func TestAConvertedDatabaseComesBackFromItsArchive(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	dir, archive, restored := t.TempDir(), t.TempDir(), t.TempDir()
	realFolder(t, smallReal(dir))
	db := open(t, small(dir).WithStore(&store.Options{Archive: archive}))
	ok(t, errors.Join(set(db, "a", "1"), db.DropPrefix([]byte("twice")), set(db, "b", "2"), db.Store().SyncArchive(t.Context())))
	ok(t, store.RestoreArchive(t.Context(), restored, archive, time.Time{}, nil))
	again := open(t, badger.DefaultOptions(restored).WithLogger(nil))
	assert.Equal(t, ours(again).dump(), ours(db).dump())
	ok(t, set(again, "c", "3"))
	assert.Equal(t, again.MaxVersion(), db.MaxVersion()+1)
}

func TestWritesGoOnOnceALostShardIsRebuilt(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	const keys = 20
	for lost := range 2 { // one of them has the last version
		disks := []string{filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "b")}
		options := small(t.TempDir()).WithStore(&store.Options{Buckets: 2, Tokens: 24, Locations: disks, Archive: t.TempDir(), Partial: true})
		db := open(t, options)
		for i := range keys {
			ok(t, set(db, fmt.Sprint(i), "old"))
		}
		want := ours(db).dump()
		ok(t, errors.Join(db.Store().SyncArchive(t.Context()), db.Close(), os.RemoveAll(disks[lost])))

		db = open(t, options)
		assert.Is(t, assert.ErrorOf(db.Backup(new(strings.Builder), 0)), store.ErrUnavailable)
		assert.Is(t, db.DropAll(), store.ErrUnavailable)
		assert.Must(db.Store().Rebuild(t.Context(), nil, &rebalance.Options{Locations: []string{t.TempDir()}}))(t)
		assert.Equal(t, ours(db).dump(), want)
		ok(t, set(db, "new", "key"))
		assert.Equal(t, db.MaxVersion(), keys+1)
	}
}

func TestCloseKeepsEveryCommitThatSucceededBesideDrops(t *testing.T) {
	t.Parallel()
	options := small(t.TempDir())
	db := open(t, options)
	var running sync.WaitGroup
	var stored atomic.Int64
	enough := make(chan struct{})
	done := func(err error) {
		if err == nil && stored.Add(1) == 500 {
			close(enough)
		} else if err != nil && !errors.Is(err, badger.ErrBlockedWrites) && !errors.Is(err, badger.ErrDBClosed) {
			t.Error(err)
		}
		running.Done()
	}
	for writer := range 8 {
		running.Go(func() {
			for i := 0; !db.IsClosed(); i++ {
				txn := db.NewTransaction(true)
				if txn.Set(fmt.Appendf(nil, "kept/%d/%d", writer, i), nil) != nil || txn.Set([]byte("dropped"), nil) != nil {
					return
				}
				if running.Add(1); writer%2 == 0 {
					txn.CommitWith(done)
				} else {
					done(txn.Commit())
				}
				if i%16 == 0 {
					_ = db.DropPrefix([]byte("dropped")) // it fails after Close
				}
			}
		})
	}
	<-enough
	ok(t, db.Close())
	running.Wait()
	db = open(t, options)
	assert.Equal(t, int64(strings.Count(ours(db).dump(), `"kept/`)), stored.Load())
	assert.Equal(t, int64(db.MaxVersion()), stored.Load())
}
