package isolation

import (
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAHistoryPastItsLimitErrsTowardsAConflict(t *testing.T) {
	h, a := history{limit: 2}, []fingerprint{fingerprintOf([]byte("a"))}
	h.add([]backend.Op{{Key: []byte("a")}}, 1)
	h.add([]backend.Op{{Key: []byte("b")}}, 2)
	assert.Equal(t, h.lastWrite(a, 0), 1)
	assert.Equal(t, h.lastWrite(a, 1), 0)
	h.add([]backend.Op{{Key: []byte("c")}, {Key: []byte("d")}}, 3)
	assert.Equal(t, len(h.writes), 2)
	assert.Equal(t, h.lastWrite(a, 0), 2)
	h.forget(3)
	assert.Equal(t, len(h.writes), 0)
}

func TestTheHorizonWaitsForTheOldestOpenTransaction(t *testing.T) {
	var w watchers
	var settled atomic.Uint64
	var open [3]Tx
	for i := range open {
		w.add(&open[i], &settled)
		settled.Add(1)
	}
	for _, step := range []struct{ ended, horizon uint64 }{{1, 0}, {0, 2}, {2, 3}} {
		w.remove(&open[step.ended])
		assert.Equal(t, w.horizon(&settled), step.horizon)
	}
}
