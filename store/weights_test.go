package store_test

import (
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestAShareTooSmallToSubtractIsNoDamage(t *testing.T) {
	s := assert.Must(store.Open(t.Context(), t.TempDir(), &store.Options{Engine: "memory", Buckets: 4, Tokens: 64}))(t)
	for _, weights := range [][]float64{{1e18, 1e18, 1e18, 1e-6}, {1e-6, 1e18, 1e-6, 1e-6}, {1e-6, 1e-6, 1e-6, 1}} {
		assert.Must(s.Resize(t.Context(), 4, &rebalance.Options{Weights: weights}))(t)
		assert.Must(s.Verify(t.Context()))(t)
	}
	assert.Is(t, s.Close(), nil)
}
