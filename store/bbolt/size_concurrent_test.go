package bbolt_test

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestSizeAndStatsHoldBesideCommitsAndCheckpoints(t *testing.T) {
	t.Parallel()
	db := open(t, newPath(t), &bbolt.Options{NoSync: true, Store: &store.Options{Memory: 256 << 10}})
	fill(t, db, 1200, 1)
	var done atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !done.Load() && !t.Failed() {
			err := db.View(func(tx *bbolt.Tx) error {
				b := tx.Bucket(name)
				size, keys := tx.Size(), b.Stats().KeyN
				if written, err := tx.WriteTo(io.Discard); written != size || err != nil || keys != 1200+int(b.Sequence()) {
					t.Errorf("%d of %d bytes are written (%v), and %d of %d keys counted", written, size, err, keys, 1200+b.Sequence())
				}
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		}
	})
	defer reader.Wait()
	defer done.Store(true)
	for round := range effort.Pick(6, 20, 1000) { // most of the data comes and goes
		ok(t, update(db, func(b *bbolt.Bucket) error {
			if round%2 == 1 {
				return errors.Join(b.Delete(name), b.SetSequence(0))
			}
			return errors.Join(b.Put(name, make([]byte, 200_000)), b.SetSequence(1))
		}))
		ok(t, db.Store().Checkpoint(t.Context()))
	}
}
