package txn_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/paths"
	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/internal/write"
)

var ctx = context.Background()

type rig struct {
	*testing.T
	*paths.Paths
	*txn.Manager
}

func inRig(t *testing.T, test func(r rig)) {
	synctest.Test(t, func(t *testing.T) {
		p := paths.New(t)
		test(rig{t, p, txn.NewManager(p.Pipeline, p.Reader, p.Snapshots)})
	})
}

// put starts a write, and returns once that can get no further.
func (r rig) put(key, value string) chan error {
	done := make(chan error, 1)
	go func() { done <- r.Commit(r.Encoder.Put([]byte(key), []byte(value))) }()
	synctest.Wait()
	return done
}

func (r rig) get(tx *txn.Tx, key string) (string, error) {
	value, _, err := tx.Get(assert.Must(r.Encoder.Key([]byte(key)))(r))
	return string(value), err
}

func TestOnlyAWriteIntoWhatWasScannedIsAConflict(t *testing.T) {
	for key, want := range map[string]error{"a": nil, "b": write.ErrConflict, "c": write.ErrConflict, "c0": nil} {
		inRig(t, func(r rig) {
			r.put("c", "first")
			tx := r.Begin(ctx)
			fromB := read.Selection{Bounds: backend.Range{Start: []byte("b")}, KeyOrder: true}
			assert.Is(r, tx.Scan(fromB, func(read.Item) bool { return false }), nil)
			assert.Is(r, errors.Join(<-r.put(key, ""), tx.Add(r.Encoder.Put([]byte("z"), nil))), nil)
			assert.Is(r, tx.Commit(), want)
		})
	}
}

func TestTheFourthRunHoldsBackAWriteIntoWhatItHasRead(t *testing.T) {
	inRig(t, func(r rig) {
		var rivals []chan error
		assert.Is(r, r.Update(ctx, func(tx *txn.Tx) error {
			_, _ = r.get(tx, "k")
			rival := r.put("k", "rival")
			rivals = append(rivals, rival)
			assert.Equal(r, len(rival) == 0, len(rivals) == 4)
			return tx.Add(r.Encoder.Put([]byte("k"), []byte("own")))
		}), nil)
		assert.Equal(r, len(rivals), 4)
		assert.Is(r, <-rivals[3], nil)
		assert.Equal(r, assert.Must(r.get(r.Begin(ctx), "k"))(r), "rival")
	})
}

func TestATransactionThatHasReadAQueuedWriteFailsWithIt(t *testing.T) {
	inRig(t, func(r rig) {
		outcome, committed, errDisk := make(chan error), make(chan error, 1), errors.New("the disk failed")
		r.Append = func() error { return <-outcome }
		r.put("k", "queued")
		tx := r.Begin(ctx)
		assert.Equal(r, assert.Must(r.get(tx, "k"))(r), "queued")
		go func() { committed <- tx.Commit() }()
		synctest.Wait()
		outcome <- errDisk
		assert.Is(r, <-committed, errDisk)
	})
}

func TestATransactionDoesNotCommitWithoutAWriteThatWasRefused(t *testing.T) {
	inRig(t, func(r rig) {
		tx := r.Begin(ctx)
		assert.Is(r, tx.Add(r.Encoder.Put([]byte("k"), nil)), nil)
		assert.Is(r, tx.Add(r.Encoder.Put(make([]byte, write.MaxKeySize+1), nil)), backend.ErrTooLarge)
		assert.Is(r, tx.Commit(), backend.ErrTooLarge)
		assert.Is(r, assert.ErrorOf(r.get(tx, "k")), txn.ErrOver)
		assert.Is(r, assert.ErrorOf(r.get(r.Begin(ctx), "k")), backend.ErrNotFound)
	})
}
