package bbolt_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	realbolt "go.etcd.io/bbolt"

	_ "github.com/ringshard/ringshard/backend/badger"
	_ "github.com/ringshard/ringshard/backend/pebble"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func agree(t *testing.T, when, ours, theirs string) {
	t.Helper()
	if ours == theirs {
		return
	}
	got, want := append(strings.Split(ours, separator), "nothing more"), append(strings.Split(theirs, separator), "nothing more")
	i := 0
	for got[i] == want[i] {
		i++
	}
	t.Fatalf("%s, after\n\t%s\nbbolt gives\n\t%s\nand this package\n\t%s", when, strings.Join(want[max(i-8, 0):i], "\n\t"), want[i], got[i])
}

// keepResizing changes the number of shards until stop is called.
func keepResizing(s *store.Store) (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() {
		_, err := s.Resume(ctx, nil)
		for n := 0; err == nil; n++ {
			_, err = s.Resize(ctx, 1+n*3%5, nil)
		}
		if ctx.Err() != nil {
			err = nil
		}
		ended <- err
	}()
	return func() error {
		cancel()
		return <-ended
	}
}

// checkedCopy writes a real bbolt file, has bbolt check it, and returns its path.
func checkedCopy(t *testing.T, db *bbolt.DB) string {
	t.Helper()
	path := newPath(t)
	ok(t, db.View(func(tx *bbolt.Tx) error {
		ok(t, <-tx.Check())
		size := tx.Size()
		ok(t, tx.CopyFile(path, 0o600))
		assert.Equal(t, size, assert.Must(os.Stat(path))(t).Size())
		return nil
	}))
	copied := openReal(t, path, 0)
	ok(t, copied.View(func(tx *realbolt.Tx) (last error) {
		for err := range tx.Check() {
			last = err
		}
		return last
	}))
	agree(t, "in the copy", onOurs(db).dump(), onReal(copied).dump())
	ok(t, copied.Close())
	return path
}

func TestRandomProgramsSeeWhatTheySeeInBbolt(t *testing.T) {
	t.Parallel()
	seeds, steps := effort.Pick(1, 3, 60), effort.Pick(25, 60, 100)
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			path, reference, options := newPath(t), openReal(t, newPath(t), 0), small()
			options.Store.Engine, options.Store.Relaxed = []string{"bolt", "pebble", "badger"}[seed%3], seed%2 == 1
			for round := range 4 {
				db := open(t, path, options)
				stop := keepResizing(db.Store())
				for n := steps * round; n < steps*(round+1); n++ {
					agree(t, fmt.Sprint("in step ", n), onOurs(db).step(seed, n), onReal(reference).step(seed, n))
				}
				ok(t, stop())
				agree(t, "at the end", onOurs(db).dump(), onReal(reference).dump())
				switch copied := checkedCopy(t, db); round {
				case 1: // go on with the conversion of the copy
					path = copied
				case 2: // let bbolt go on in the copy
					reference = openReal(t, copied, 0)
				}
				ok(t, db.Close())
			}
		})
	}
}

const killSeed = 1000

// runSteps prints what each step sees, once it has ended.
func runSteps(args []string) error {
	n, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	db, err := bbolt.Open(args[0], 0o600, small())
	if err != nil {
		return err
	}
	for keepResizing(db.Store()); ; n++ {
		fmt.Println(onOurs(db).step(killSeed, n) + ".")
	}
}

func TestKillsLoseNoCommitAndSplitNone(t *testing.T) {
	t.Parallel()
	kills := effort.Pick(1, 6, 200)
	path, reference, random, n := newPath(t), onReal(openReal(t, newPath(t), 0)), rand.New(rand.NewPCG(1, 1)), 0
	for range kills {
		lines, kill := startChild(t, "steps", path, fmt.Sprint(n))
		for last := n + random.IntN(60); lines.Scan(); n++ {
			seen, whole := strings.CutSuffix(lines.Text(), ".")
			if !whole && n > last {
				break
			}
			if agree(t, fmt.Sprint("in step ", n), seen, reference.step(killSeed, n)); n == last {
				kill()
			}
		}
		db := open(t, path, nil)
		survived := onOurs(db).dump()
		if survived != reference.dump() { // the step in hand may have committed
			reference.step(killSeed, n)
			n++
		}
		agree(t, "after a kill", survived, reference.dump())
		ok(t, db.Close())
	}
}
