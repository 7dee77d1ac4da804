package read_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

// checkRangesInStorageOrder compares scans of ranges with the same in key order, which run checks.
func (m *model) checkRangesInStorageOrder() {
	for range 20 {
		m.write(m.words())
		assert.Is(m, m.tryCheckpoint(), nil)
		bounds, s := m.bounds(), m.Published()
		bounds.Reverse = false
		var got [2][]string
		for i := range got {
			assert.Is(m, s.Scan(ctx, read.Selection{Bounds: bounds, KeyOrder: i == 1}, func(it read.Item) bool {
				got[i] = append(got[i], word(&it))
				return true
			}), nil)
		}
		m.same(slices.Sorted(slices.Values(got[0])), got[1], "a scan in storage order", bounds)
	}
}

// The budgets make shares of a few records, of a few labels, and of all that there is.
func TestEverySourceReadsAsAMapDoesOnSeveralDisks(t *testing.T) {
	seed := uint64(100)
	for _, ordered := range []bool{false, true} {
		for _, budget := range []int64{48 << 10, 160 << 10, 2 << 20} {
			t.Run(fmt.Sprint("ordered ", ordered, ", memory ", budget), func(t *testing.T) {
				seed++
				dir, engine := t.TempDir(), fmt.Sprint("lanes", engines.Add(1))
				backend.Register(engine, memory.New())
				r := &rig{T: t, locations: []string{filepath.Join(dir, "a"), filepath.Join(dir, "b"), filepath.Join(dir, "c")}}
				r.open(engine, manifest.Shape{Buckets: 3, Window: 3, Tokens: 24, Ordered: ordered}, budget, dir)
				m := &model{rig: r, Rand: rand.New(rand.NewPCG(seed, 1))}
				m.run(effort.Pick(20, 60, 1000))
				m.checkRangesInStorageOrder()
			})
		}
	}
}
