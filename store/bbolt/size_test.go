package bbolt_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

// sizes returns a transaction's Size, which must be what it writes, and how much of that is not padding.
func sizes(t *testing.T, tx *bbolt.Tx) (size, unpadded int64) {
	t.Helper()
	var file bytes.Buffer
	size = tx.Size()
	assert.Equal(t, assert.Must(tx.WriteTo(&file))(t), size)
	const pagesAt = 56 // in a meta page
	return size, int64(binary.NativeEndian.Uint64(file.Bytes()[pagesAt:])) * 4096
}

func sizesOf(t *testing.T, db *bbolt.DB) (size, unpadded int64) {
	t.Helper()
	ok(t, db.View(func(tx *bbolt.Tx) error { size, unpadded = sizes(t, tx); return nil }))
	return size, unpadded
}

// grow adds about some bytes to a bucket, in entries whose sizes lie around those at which pages are wasted.
func grow(t *testing.T, b *bbolt.Bucket, random *rand.Rand, budget, depth int) {
	awkward := []int{0, 8, 100, 500, 1000, 1360, 2030, 2050, 3070, 4070, 4100, 8200, 31_900}
	keySize, valueSize := awkward[random.IntN(len(awkward))], awkward[random.IntN(len(awkward))]
	nesting, mixed := random.IntN(4), random.IntN(3) == 0
	for n := 0; budget > 0; n++ {
		key, value := append(numbered(n), make([]byte, keySize)...), make([]byte, valueSize)
		if mixed {
			key, value = key[:7+random.IntN(2)*keySize], value[:random.IntN(valueSize+1)]
		}
		if budget -= len(key) + 50; depth < 4 && random.IntN(3) < nesting {
			share := min(awkward[random.IntN(len(awkward))], budget)
			grow(t, assert.Must(b.CreateBucket(key))(t), random, share, depth+1)
			budget -= share
		} else {
			ok(t, b.Put(key, value))
			budget -= len(value)
		}
	}
}

func TestSizeIsWhatIsWrittenAndAboutTwiceTheDataWhateverItsShape(t *testing.T) {
	t.Parallel()
	rounds := effort.Pick[uint64](5, 20, 2000)
	db := open(t, newPath(t), &bbolt.Options{Store: &store.Options{Relaxed: true}})
	for seed := range rounds {
		random := rand.New(rand.NewPCG(seed, 23))
		ok(t, update(db, func(b *bbolt.Bucket) error { grow(t, b, random, 1+random.IntN(400_000), 0); return nil }))
		pending, _ := sizesOf(t, db)
		ok(t, db.Store().Checkpoint(t.Context()))
		size, unpadded := sizesOf(t, db)
		if size > pending || size > unpadded*21/10 {
			t.Fatalf("seed %d: the size is %d, after %d, for a file of %d", seed, size, pending, unpadded)
		}
		if seed%8 == 0 {
			checkedCopy(t, db)
		}
		old := assert.Must(db.Begin(false))(t)
		ok(t, db.Update(func(tx *bbolt.Tx) error { sizes(t, tx); return tx.DeleteBucket(name) }))
		ok(t, db.Store().Checkpoint(t.Context()))
		kept, _ := sizes(t, old)
		ok(t, old.Rollback())
		empty, _ := sizesOf(t, db)
		assert.Equal(t, [2]int64{kept, empty}, [2]int64{size, 16384})
	}
}

func TestSizeCountsAKeyOnceHoweverOftenItIsPut(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), &bbolt.Options{Store: &store.Options{Relaxed: true}})
	for range 500 {
		ok(t, put(db, "k", strings.Repeat("v", 1000)))
	}
	size, _ := sizesOf(t, db)
	assert.Equal(t, size, 16384)
}

func TestSizeCountsTheParentsOfADatabaseThatHasNoCountOfThem(t *testing.T) {
	t.Parallel()
	path, _ := realFile(t, 0, func(b *realbolt.Bucket) (err error) {
		for i := 0; i < 50 && err == nil; i++ {
			b, err = b.CreateBucket(name)
		}
		return err
	})
	db := open(t, path, nil)
	sizesOf(t, db)
	ok(t, db.Store().Delete(t.Context(), []byte("\x00parents")))
	for i := range 3 {
		sizesOf(t, db)
		ok(t, db.Update(func(tx *bbolt.Tx) error {
			return assert.ErrorOf(assert.Must(tx.CreateBucket(fmt.Append(nil, "parent", i)))(t).CreateBucket(name))
		}))
	}
	ok(t, assert.ErrorOf(db.Store().Get(t.Context(), []byte("\x00parents"))))
}

func TestSizeAndStatsCopyNoValues(t *testing.T) {
	db := open(t, newPath(t), nil)
	fill(t, db, 200, 10_000)
	ok(t, db.View(func(tx *bbolt.Tx) error {
		assert.Equal(t, testing.AllocsPerRun(3, func() { tx.Size(); tx.Bucket(name).Stats() }) < 50, true)
		return assert.ErrorOf(tx.WriteTo(io.Discard))
	}))
}
