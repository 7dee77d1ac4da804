package bbolt_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func statsOf(t *testing.T, db *bbolt.DB) store.Stats {
	t.Helper()
	return assert.Must(db.Store().Stats(t.Context()))(t)
}

func shardFiles(t *testing.T, path string) []string {
	return assert.Must(filepath.Glob(assert.Must(marker.Resolve(path))(t) + "/bucket-*"))(t)
}

func TestRandomProgramsDoNotNoticeTheirDatabaseSpread(t *testing.T) {
	t.Parallel()
	for seed := range effort.Pick[uint64](1, 2, 30) {
		path, reference, n := newPath(t), onReal(openReal(t, newPath(t), 0)), 0
		options := &bbolt.Options{NoSync: true, Store: &store.Options{Memory: 256 << 10}}
		db := open(t, path, options)
		run := func(steps int) {
			for end := n + steps; n < end; n++ {
				agree(t, fmt.Sprint("in step ", n), onOurs(db).step(seed, n), reference.step(seed, n))
			}
		}
		run(100)
		ok(t, db.Store().Checkpoint(t.Context()))
		assert.Equal(t, len(shardFiles(t, path)), 1)
		reader := assert.Must(db.Begin(false))(t)
		before := fmt.Sprint(reader.Inspect())
		core.Of(db.Store()).Spreader.SpreadFrom(1)
		for deadline := time.Now().Add(time.Minute); seed%2 == 0 && !statsOf(t, db).Spread && time.Now().Before(deadline); {
			run(5)
		}
		run(5)
		assert.Equal(t, fmt.Sprint(reader.Inspect()), before)
		sizes(t, reader)
		ok(t, reader.Rollback())
		ok(t, db.Close()) // with an odd seed, wherever the spread has got to

		db = open(t, path, options)
		if spreader := core.Of(db.Store()).Spreader; spreader != nil {
			spreader.SpreadFrom(1)
		}
		for deadline := time.Now().Add(time.Minute); !statsOf(t, db).Spread && time.Now().Before(deadline); {
			run(5)
		}
		run(50)
		assert.Equal(t, len(shardFiles(t, path)), 8)
		agree(t, "at the end", onOurs(db).dump(), reference.dump())
		checkedCopy(t, db)
	}
}

func TestOnlyADatabaseWithNoShapeAndNoPolicySpreadsByItself(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		options store.Options
		want    string
	}{
		{store.Options{Engine: "bolt"}, "spread: false, by itself: true"},
		{store.Options{Policy: &rebalance.Policy{MaxBucketBytes: 1 << 40}}, "spread: false, by itself: false"},
		{store.Options{Window: 1}, "spread: false, by itself: false"},
		{store.Options{Buckets: 2}, "spread: true, by itself: false"},
	} {
		db := open(t, newPath(t), &bbolt.Options{Store: &c.options})
		assert.Equal(t, fmt.Sprintf("spread: %t, by itself: %t", statsOf(t, db).Spread, core.Of(db.Store()).Spreader != nil), c.want)
	}
}

func TestAMoveThatNeedsAllShardsSpreadsFirst(t *testing.T) {
	t.Parallel()
	elsewhere := &rebalance.Options{Locations: []string{t.TempDir()}}
	for _, c := range []struct {
		move    rebalance.Move
		options *rebalance.Options
	}{{rebalance.Move{Kind: rebalance.Balance}, nil}, {rebalance.Move{Kind: rebalance.Relocate, IDs: []int{3}}, elsewhere}} {
		db := open(t, newPath(t), nil)
		fill(t, db, 200, 10)
		assert.Equal(t, assert.ErrorOf(db.Store().Relocate(t.Context(), []int{3, 8}, elsewhere)) != nil, true)
		assert.Equal(t, assert.Must(db.Store().Plan(t.Context(), c.move, c.options))(t).Move.Kind, rebalance.Spread)
		assert.Equal(t, statsOf(t, db).Spread, false)
		assert.Equal(t, assert.Must(db.Store().Rebalance(t.Context(), c.move, c.options))(t).Keys > 100, true)
		third := statsOf(t, db).Buckets[3]
		assert.Equal(t, third.Keys > 0 && (filepath.Dir(third.Location) == elsewhere.Locations[0]) == (c.options != nil), true)
	}
}

func TestClosingWithLittleToWriteLeavesTheShardAloneAndLosesNothing(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	first := open(t, path, nil)
	ok(t, errors.Join(put(first, "k", "v"), first.Close()))
	shard, checkpoints := shardFiles(t, path)[0], 0
	for i := range 40 {
		before, db := contents(t, shard), open(t, path, &bbolt.Options{NoSync: i%2 == 0})
		ok(t, update(db, func(b *bbolt.Bucket) error { return b.Put(numbered(i), make([]byte, 2000)) }))
		if ok(t, db.Close()); contents(t, shard) != before {
			checkpoints++
		}
	}
	assert.Equal(t, checkpoints, 2)
	ok(t, open(t, path, inPlace).View(func(tx *bbolt.Tx) error {
		assert.Equal(t, tx.Bucket(name).Stats().KeyN, 41)
		return <-tx.Check()
	}))
}

func TestWhatClosingLeavesInTheJournalFollowsTheStoreToANewHome(t *testing.T) {
	t.Parallel()
	path, home := newPath(t), newPath(t)
	for _, value := range []string{"first", "last"} {
		db := open(t, path, nil)
		ok(t, errors.Join(put(db, "k", value), db.Close()))
	}
	ok(t, store.Rehome(t.Context(), assert.Must(marker.Resolve(path))(t), home, nil))
	assert.Equal(t, get(t, open(t, home, nil), "k"), "last")
}

func TestADatabaseThatIsRestoredFromItsArchiveIsNotLeftOnOneShard(t *testing.T) {
	t.Parallel()
	archive, restored := newPath(t), newPath(t)
	db := open(t, newPath(t), &bbolt.Options{Store: &store.Options{Archive: archive}})
	ok(t, errors.Join(put(db, "k", "v"), db.Close()))
	ok(t, store.RestoreArchive(t.Context(), restored, archive, time.Time{}, nil))
	db = open(t, restored, nil)
	assert.Equal(t, fmt.Sprint(get(t, db, "k"), statsOf(t, db).Spread), "vtrue")
}

// BenchmarkWhereSpreadingPays sets a database on one shard beside one on eight, at several sizes. An op of
// "write" is a commit of 100 scattered keys, with its share of checkpoints. policy.SpreadAt should be about
// the size from which eight shards gain more there than they lose in "seek". It needs 3 GiB in TMPDIR:
//
//	go test ./store/bbolt -run '^$' -bench WhereSpreadingPays -benchtime 20s -timeout 1h
func BenchmarkWhereSpreadingPays(b *testing.B) {
	const entrySize = 128
	check := func(b *testing.B, err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	for _, size := range []int{16, 64, 256, 1024} {
		for _, window := range []int{1, 8} {
			b.Run(fmt.Sprintf("%dMiB/%dshards", size, window), func(b *testing.B) {
				db, err := bbolt.Open(filepath.Join(b.TempDir(), "app.db"), 0o600, &bbolt.Options{Store: &store.Options{Window: window}})
				check(b, err)
				defer func() { check(b, db.Close()) }()
				keys, random, value := size<<20/entrySize, rand.New(rand.NewPCG(1, 2)), make([]byte, entrySize-8)
				write := func(b *testing.B, count int, key func() int) {
					check(b, update(db, func(to *bbolt.Bucket) (err error) {
						for i := 0; i < count && err == nil; i++ {
							err = to.Put(numbered(key()), value)
						}
						return err
					}))
				}
				for next := 0; next < keys; {
					write(b, 8192, func() int { next++; return next })
				}
				check(b, db.Store().Checkpoint(b.Context()))
				b.Run("seek", func(b *testing.B) {
					for b.Loop() {
						between := append(numbered(random.IntN(keys)), 0)
						check(b, db.View(func(tx *bbolt.Tx) error { tx.Bucket(name).Cursor().Seek(between); return nil }))
					}
				})
				b.Run("write", func(b *testing.B) {
					for range b.N {
						write(b, 100, func() int { value[0]++; return 1 + random.IntN(keys) })
					}
					check(b, db.Store().Checkpoint(b.Context()))
				})
			})
		}
	}
}
