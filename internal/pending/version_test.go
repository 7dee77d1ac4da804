package pending

import (
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAnOldVersionOfABusyKeyIsFoundInFewSteps(t *testing.T) {
	const count = 5000
	var newest *version
	for seq := range uint64(count) {
		v := &version{seq: 2 * (seq + 1)}
		v.follow(newest)
		newest = v
	}
	assert.Equal(t, newest.at(1), nil)
	for seq := uint64(2); seq <= 2*count+1; seq++ {
		assert.Equal(t, newest.at(seq).seq, seq&^1)
	}
	steps := 0
	for v := newest; v.older != nil; v = v.older.shortcut {
		steps++
	}
	assert.Equal(t, steps <= 13, true)
}
