package bolt

import (
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAdjacentKeysShareTheRoomOfACommit(t *testing.T) {
	const keys, room = 20_000, 96 << 10
	f, _ := watched(t)
	assert.Is(t, f.Apply(t.Context(), everyNth(1, keys, make([]byte, 100))), nil)
	copied := func(ops []backend.Op) int {
		tx := assert.Must(f.begin(true))(t)
		assert.Is(t, write(tx.Bucket(rootName), nil, ops), nil)
		assert.Is(t, f.pages.commit(tx), nil)
		stats := tx.Stats()
		return int(stats.GetPageAlloc())
	}
	for _, v := range []struct{ stride, least, most int }{{1, 300, 900}, {500, 4, 8}} {
		ops := everyNth(v.stride, keys, []byte("changed"))
		n := f.Fit(t.Context(), ops, room)
		f.releaseReaders()
		if size := copied(ops[:n]); n < v.least || n > v.most || size > room {
			t.Errorf("%d keys fit, %d apart, and their commit took %d bytes", n, v.stride, size)
		}
	}
}
