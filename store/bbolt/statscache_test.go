package bbolt_test

import (
	"errors"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestStatsWalkALargeBucketOnlyAfterItHasChanged(t *testing.T) {
	db, inner := open(t, newPath(t), nil), []byte("inner")
	fill(t, db, 2000, 1)
	count := func() (keys int) {
		ok(t, db.View(func(tx *bbolt.Tx) error { keys = tx.Bucket(name).Stats().KeyN; return nil }))
		return keys
	}
	old := assert.Must(db.Begin(false))(t)
	assert.Equal(t, count(), 2000)
	ok(t, db.Update(func(tx *bbolt.Tx) error { return assert.ErrorOf(tx.CreateBucket(inner)) }))
	assert.Equal(t, testing.AllocsPerRun(3, func() { count() }) < 10, true)

	for i, change := range []func(*bbolt.Bucket) error{
		func(b *bbolt.Bucket) error { return b.Put(name, name) },
		func(b *bbolt.Bucket) error { return b.Tx().MoveBucket(inner, nil, b) },
		func(b *bbolt.Bucket) error { return b.Bucket(inner).Put(name, name) },
	} {
		ok(t, update(db, func(b *bbolt.Bucket) error {
			err := change(b)
			assert.Equal(t, [2]int{count(), b.Stats().KeyN}, [2]int{2000 + i, 2000 + i}) // which must not be kept
			return err
		}))
		assert.Equal(t, old.Bucket(name).Stats().KeyN, 2000)
		assert.Equal(t, count(), 2001+i)
		assert.Equal(t, old.Bucket(name).Stats().KeyN, 2000)
	}
	ok(t, errors.Join(old.Rollback(), update(db, func(b *bbolt.Bucket) error { return b.DeleteBucket(inner) })))
	assert.Equal(t, count(), 2001)
}

func TestStatsTakenWhileACommitAwaitsItsSyncAreNotKept(t *testing.T) {
	db := open(t, newPath(t), nil)
	fill(t, db, 1000, 1)
	count := func() (keys int) {
		ok(t, db.View(func(tx *bbolt.Tx) error { keys = tx.Bucket(name).Stats().KeyN; return nil }))
		return keys
	}
	tx, committed := assert.Must(db.Begin(true))(t), make(chan error)
	ok(t, tx.Bucket(name).Put(name, name))
	ok(t, core.Of(db.Store()).Pipeline.WithJournal(t.Context(), func(journal.Journal) error {
		go func() { committed <- tx.Commit() }()
		for range 20 { // the commit is queued at some point meanwhile, and can get no further
			time.Sleep(time.Millisecond)
			assert.Equal(t, count(), 1000)
		}
		return nil
	}))
	ok(t, <-committed)
	assert.Equal(t, count(), 1001)
}
