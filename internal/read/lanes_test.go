package read_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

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
				(&model{rig: r, Rand: rand.New(rand.NewPCG(seed, 1))}).run(effort.Pick(20, 60, 1000))
			})
		}
	}
}
