package txn_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/paths"
	"github.com/ringshard/ringshard/internal/txn"
)

const logLength = 12_000

func entryKey(i int) []byte { return fmt.Appendf(nil, "%0200d", i) }

// withLog returns a store whose even keys exist, and a transaction on it.
func withLog(t *testing.T) (rig, *txn.Tx, []bool) {
	p := paths.NewOrdered(t)
	r, exists := rig{t, p, txn.NewManager(p.Pipeline, p.Reader, p.Snapshots)}, make([]bool, 2*logLength)
	tx := r.BeginExclusive(ctx)
	for i := 0; i < len(exists); i += 2 {
		exists[i] = true
		assert.Is(t, tx.Add(r.Encoder.Put(entryKey(i), nil)), nil)
	}
	assert.Is(t, tx.Commit(), nil)
	return r, r.BeginExclusive(ctx), exists
}

func (r rig) holdsJust(exists []bool) {
	r.Helper()
	found, live := make([]bool, len(exists)), r.Reader.Published()
	assert.Is(r, live.Scan(ctx, read.Selection{KeysOnly: true}, func(it read.Item) bool {
		var i int
		assert.Must(fmt.Sscanf(string(record.UserKey(it.Key)[190:]), "%d", &i))(r)
		found[i] = true
		return true
	}), nil)
	assert.Equal(r, slices.Equal(found, exists), true)
}

func TestALongRunOfDeletesTakesBoundedMemory(t *testing.T) {
	for _, backwards := range []bool{false, true} {
		r, tx, exists := withLog(t)
		for n := range logLength - 2 {
			i := 2 + 2*n
			if backwards {
				i = len(exists) - 4 - 2*n
			}
			exists[i] = false
			assert.Is(t, tx.Add(r.Encoder.Delete(entryKey(i))), nil)
		}
		assert.Equal(t, len(tx.Own().Ops()) < logLength/5, true)
		assert.Equal(t, len(slices.Collect(tx.Own().Deleted.All())), 1)
		assert.Is(t, tx.Commit(), nil)
		r.holdsJust(exists)
	}
}

func TestFoldedDeletesSpareWhatLiesBetweenThemAndWhatIsPutAgain(t *testing.T) {
	for seed := range uint64(3) {
		random := rand.New(rand.NewPCG(seed, 2))
		r, tx, exists := withLog(t)
		for i := 0; i < len(exists); i += 2 {
			switch random.IntN(1000) {
			case 0, 1: // it stays
				continue
			case 2, 3, 4: // before the deletes get there, or after they have been folded
				other := random.IntN(len(exists))
				exists[other] = true
				assert.Is(t, tx.Add(r.Encoder.Put(entryKey(other), nil)), nil)
			case 5:
				from := random.IntN(len(exists) - 100)
				clear(exists[from : from+100])
				assert.Is(t, tx.Add(r.Encoder.DeleteRange(backend.Range{Start: entryKey(from), End: entryKey(from + 100)})), nil)
			}
			exists[i] = false
			assert.Is(t, tx.Add(r.Encoder.Delete(entryKey(i))), nil)
		}
		assert.Equal(t, len(tx.Own().Ops()) < logLength/2, true)
		assert.Is(t, tx.Commit(), nil)
		r.holdsJust(exists)
	}
}
