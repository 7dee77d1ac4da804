package bbolt_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"

	realbolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func panicOf(fn func()) (cause any) {
	defer func() { cause = recover() }()
	fn()
	return nil
}

func TestWritersTakeTurnsAndReadersSeeWholeCommits(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	var group errgroup.Group
	runs := 0 // guarded by Update
	for range 16 {
		group.Go(func() (err error) {
			for i := 0; i < 30 && err == nil; i++ {
				// Each commit replaces a bucket, which readers must not find under its old ID.
				err = errors.Join(update(db, func(b *bbolt.Bucket) error {
					n, err := b.NextSequence()
					if runs++; n > 1 {
						err = errors.Join(err, b.DeleteBucket(name))
					}
					inner, failed := b.CreateBucket(name)
					return errors.Join(err, failed, inner.SetSequence(n))
				}), db.View(func(tx *bbolt.Tx) error {
					if b := tx.Bucket(name); b.Bucket(name).Sequence() != b.Sequence() || tx.ID() != int(b.Sequence())+1 {
						return errors.New("a reader saw part of a commit")
					}
					return nil
				}))
			}
			return err
		})
	}
	ok(t, group.Wait())
	ok(t, update(db, func(b *bbolt.Bucket) error {
		assert.Equal(t, b.Sequence() == 480 && runs == 480, true)
		return nil
	}))
}

func TestALongReaderKeepsItsInstantAndCloseWaitsForIt(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	before := assert.Must(db.Begin(false))(t)
	fill(t, db, 500, 100)
	reader := assert.Must(db.Begin(false))(t)
	kept := reader.Bucket(name).Get(numbered(3))
	assert.Equal(t, before.Bucket(name), nil)
	ok(t, before.Rollback())

	writer := assert.Must(db.Begin(true))(t)
	ok(t, writer.DeleteBucket(name))
	done := make(chan error)
	writer.OnCommit(func() { done <- put(db, "from", "the handler") })
	go func() { done <- writer.Commit() }()
	ok(t, errors.Join(<-done, <-done, assert.ErrorOf(db.Store().Resize(t.Context(), 3, nil)), db.Store().Checkpoint(t.Context())))
	assert.Equal(t, db.Stats().OpenTxN, 1)

	go func() { done <- db.Close() }()
	for db.View(func(*bbolt.Tx) error { return nil }) == nil {
		runtime.Gosched()
	}
	assert.Equal(t, reader.Bucket(name).Inspect().KeyN, 500)
	assert.Equal(t, bytes.Equal(kept, make([]byte, 100)), true)
	ok(t, errors.Join(reader.Rollback(), <-done))
}

func TestAPanicRollsBackAndReachesTheCaller(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	for want, fn := range map[string]func(*bbolt.Tx) error{
		"mine": func(*bbolt.Tx) error { panic("mine") },
		"assertion failed: managed tx commit not allowed":   (*bbolt.Tx).Commit,
		"assertion failed: managed tx rollback not allowed": (*bbolt.Tx).Rollback,
	} {
		assert.Equal[any](t, panicOf(func() {
			_ = update(db, func(b *bbolt.Bucket) error { return errors.Join(b.Put([]byte("k"), []byte("v")), fn(b.Tx())) })
		}), want)
		assert.Equal(t, get(t, db, "k"), "")
	}
}

func TestAnEmptyValueIsNeitherAbsentNorABucket(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	check := func(b *bbolt.Bucket) error {
		_, value := b.Cursor().First()
		assert.Equal(t, value != nil && b.Get(name) != nil && b.Bucket(name) == nil, true)
		return nil
	}
	ok(t, update(db, func(b *bbolt.Bucket) error { return errors.Join(b.Put(name, nil), check(b)) }))
	ok(t, errors.Join(update(db, check), db.Store().Checkpoint(t.Context()), update(db, check)))
}

func TestNoBucketIsCutOffFromTheRoot(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	ok(t, update(db, func(b *bbolt.Bucket) error {
		inner := assert.Must(b.CreateBucket([]byte("inner")))(t)
		assert.Is(t, b.Tx().MoveBucket(name, nil, inner), errors.ErrUnsupported)
		assert.Equal(t, b.MoveBucket([]byte("inner"), b), bolterrors.ErrSameBuckets)
		ok(t, errors.Join(inner.Put(name, name), b.MoveBucket([]byte("inner"), b.Tx().Cursor().Bucket()), b.Tx().DeleteBucket(name)))
		return assert.Must(b.CreateBucket(name))(t).Put(name, name) // in a bucket that is gone
	}))
	ok(t, db.View(func(tx *bbolt.Tx) error {
		assert.Equal(t, string(tx.Bucket([]byte("inner")).Get(name)), string(name))
		return <-tx.Check()
	}))
}

func TestWhatIsTooLargeIsRefusedWhole(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	longest, huge := make([]byte, bbolt.MaxKeySize), make([]byte, bbolt.MaxValueSize+1)
	ok(t, update(db, func(b *bbolt.Bucket) error {
		assert.Equal(t, b.Put(append(longest, 0), nil), bbolt.ErrKeyTooLarge)
		assert.Equal(t, b.Put(name, huge), bbolt.ErrValueTooLarge)
		return b.Put(longest, []byte("v"))
	}))
	assert.Is(t, update(db, func(b *bbolt.Bucket) error {
		for i := range 4 {
			_ = b.Put(numbered(i), huge[1:]) // the commit must fail, though this error is ignored
		}
		return nil
	}), store.ErrTooLarge, "several calls of Update")
	assert.Equal(t, get(t, db, string(numbered(0)))+get(t, db, string(longest)), "v")

	db.MaxSize = 100_000
	for range 5 { // overwrites do not add up
		ok(t, put(db, "k", string(longest)))
	}
	assert.Equal(t, put(db, "more", string(huge[:50_000])), bolterrors.ErrMaxSizeReached)
	ok(t, errors.Join(update(db, func(b *bbolt.Bucket) error { return b.Delete(longest) }), put(db, "more", string(huge[:50_000]))))
}

func TestDamageIsNeverTakenForAnAbsentKey(t *testing.T) {
	t.Parallel()
	path := closedWith(t, newPath(t), "a value to damage")
	for _, shard := range assert.Must(filepath.Glob(assert.Must(marker.Resolve(path))(t) + "/bucket-*"))(t) {
		ok(t, os.WriteFile(shard, bytes.ReplaceAll([]byte(contents(t, shard)), []byte("to damage"), []byte("is broken")), 0o600))
	}
	db := open(t, path, nil)
	for _, read := range []func(*bbolt.Bucket){
		func(b *bbolt.Bucket) { b.Get([]byte("k")) },
		func(b *bbolt.Bucket) { b.Cursor().Last() },
		func(b *bbolt.Bucket) { b.Stats() },
		func(b *bbolt.Bucket) { _ = b.ForEach(func(_, _ []byte) error { return nil }) },
		func(b *bbolt.Bucket) { panicOf(func() { b.Get([]byte("k")) }) },
	} {
		assert.Is(t, db.View(func(tx *bbolt.Tx) error { read(tx.Bucket(name)); return nil }), store.ErrCorrupt)
		assert.Is(t, update(db, func(b *bbolt.Bucket) error { read(b); return b.Put(name, name) }), store.ErrCorrupt)
	}
	tx := assert.Must(db.Begin(true))(t)
	assert.Is(t, <-tx.Check(), store.ErrCorrupt)
	assert.Is(t, panicOf(func() { tx.Bucket(name).Get([]byte("k")) }).(*bbolt.ReadError), store.ErrCorrupt)
	assert.Is(t, tx.Commit(), store.ErrCorrupt)
	assert.Equal(t, get(t, db, string(name)), "")
}

// Each search that passes a tombstone allocates, so allocations count the work without a clock.
func TestLoopsThatWriteVisitEachKeyOnceAndStayLinear(t *testing.T) {
	const keys = 1500
	drain := func(start, next func(*bbolt.Cursor) ([]byte, []byte)) func(*bbolt.Bucket) (int, error) {
		return func(b *bbolt.Bucket) (n int, err error) {
			c := b.Cursor()
			for key, _ := start(c); key != nil && err == nil && n <= keys; key, _ = next(c) {
				n, err = n+1, c.Delete()
			}
			return n, err
		}
	}
	seek := func(c *bbolt.Cursor) ([]byte, []byte) {
		*c = *c.Bucket().Cursor()
		return c.Seek([]byte("0"))
	}
	db := open(t, newPath(t), &bbolt.Options{Store: &store.Options{Buckets: 2, Relaxed: true}})
	for _, loop := range []func(*bbolt.Bucket) (int, error){
		func(b *bbolt.Bucket) (n int, err error) {
			err = b.ForEach(func(key, _ []byte) error { n++; return b.Put(key, []byte(strconv.Itoa(n))) })
			return n, err
		},
		drain((*bbolt.Cursor).First, (*bbolt.Cursor).Next),
		drain((*bbolt.Cursor).Last, (*bbolt.Cursor).Prev),
		drain((*bbolt.Cursor).First, (*bbolt.Cursor).First),
		drain((*bbolt.Cursor).Last, (*bbolt.Cursor).Last),
		drain(seek, seek),
	} {
		allocations := testing.AllocsPerRun(1, func() {
			fill(t, db, keys, 10)
			ok(t, update(db, func(b *bbolt.Bucket) error {
				assert.Equal(t, assert.Must(loop(b))(t), keys)
				return nil
			}))
		})
		if allocations > 200*keys {
			t.Fatalf("%.0f allocations for each key", allocations/keys)
		}
	}
}

func TestACopyOfADeepTreePassesBboltsCheckAndHasTheSameStats(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), &bbolt.Options{Store: &store.Options{Buckets: 2}})
	ok(t, update(db, func(top *bbolt.Bucket) error {
		for size := range 40 { // keys so long that each size gives another shape of tree
			b := assert.Must(top.CreateBucket(numbered(size)))(t)
			for i := range size {
				ok(t, b.Put(append(numbered(i), make([]byte, size%5*600)...), make([]byte, i%3*9)))
			}
		}
		return nil
	}))
	copied := openReal(t, checkedCopy(t, db), 0)
	ok(t, db.View(func(ours *bbolt.Tx) error {
		return copied.View(func(theirs *realbolt.Tx) error {
			assert.Equal(t, ours.Bucket(name).Stats(), theirs.Bucket(name).Stats())
			return nil
		})
	}))
	ok(t, copied.Update(func(tx *realbolt.Tx) error { // which makes bbolt merge the pages
		return tx.Bucket(name).ForEachBucket(func(inner []byte) (err error) {
			c := tx.Bucket(name).Bucket(inner).Cursor()
			for key, _ := c.First(); key != nil && err == nil; key, _ = c.First() {
				err = c.Delete()
			}
			return err
		})
	}))
}

// Programs call their own getters, which use View, inside Update, and write what follows from the answer.
func TestAReaderInsideAWriterSeesTheCommitBeforeIt(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	var commits errgroup.Group
	for i := range 60 {
		tx := assert.Must(db.Begin(true))(t) // it returns while the last commit waits for its sync
		if got := get(t, db, "k"); i > 0 {
			assert.Equal(t, got, string(numbered(i-1)))
		}
		ok(t, assert.Must(tx.CreateBucketIfNotExists(name))(t).Put([]byte("k"), numbered(i)))
		commits.Go(tx.Commit)
	}
	ok(t, commits.Wait())
}

func TestAppendingToReturnedBytesChangesNoOthers(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), small())
	check := func(b *bbolt.Bucket) error {
		key, value := b.Cursor().First()
		for _, data := range [][]byte{key, value, b.Get(key)} {
			assert.Equal(t, cap(data), len(data))
		}
		return nil
	}
	ok(t, update(db, func(b *bbolt.Bucket) error { return errors.Join(b.Put([]byte("k"), []byte("v")), check(b)) }))
	ok(t, update(db, check))
	ok(t, db.Store().Checkpoint(t.Context()))
	ok(t, update(db, check))
}
