package layout_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/shard"
)

func TestAnyChainOfResizesStaysBalancedAndMovesTheLeast(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		b := 1 + random.IntN(20)
		ring := shard.Ring{Buckets: b, Window: 1 + random.IntN(b), First: random.IntN(b)}
		tokens := (4096 + b - 1) / b * b
		span := layout.Span{Ring: ring, First: shard.Label(ring.First), End: shard.Label(ring.First + tokens)}
		from, serials := layout.Layout{Rule: layout.Window}, 0
		for ; serials < b; serials++ {
			from.Buckets = append(from.Buckets, serials)
		}
		for range 10 {
			buckets, n := slices.Clone(from.Buckets), 1+random.IntN(64)
			random.Shuffle(len(buckets), func(i, j int) { buckets[i], buckets[j] = buckets[j], buckets[i] })
			for buckets = buckets[:min(n, len(buckets))]; len(buckets) < n; serials++ {
				buckets = append(buckets, serials)
			}
			var weights []float64
			for weighted := random.IntN(3) == 0; weighted && len(weights) < n; {
				weights = append(weights, float64(1+random.IntN(4)))
			}
			to := from.Resize(span, buckets, weights)
			checkResize(t, span, &from, &to)
			from = to
		}
	}
}

func checkResize(t *testing.T, span layout.Span, from, to *layout.Layout) {
	t.Helper()
	tokens := int(span.End - span.First)
	before, after, moved := map[int]int{}, map[int]int{}, 0
	for label := span.First; label < span.End; label++ {
		was, is := from.Bucket(span.Ring, label), to.Bucket(span.Ring, label)
		before[was]++
		if after[is]++; was != is {
			moved++
		}
	}
	// At best each bucket keeps its share rounded down, and as many as may round up keep one more.
	stay, spare, hopeful := 0, tokens, 0
	for slot, share := range layout.Shares(int64(tokens), len(to.Buckets), to.Weights) {
		serial := to.Buckets[slot]
		if math.Abs(float64(after[serial])-share) >= 1 {
			t.Fatalf("slot %d has %d labels for a share of %.2f", slot, after[serial], share)
		}
		stay, spare = stay+min(before[serial], int(share)), spare-int(share)
		if float64(before[serial]) > share && share != math.Floor(share) {
			hopeful++
		}
	}
	if least := tokens - stay - min(spare, hopeful); moved != least {
		t.Fatalf("%d to %d buckets moved %d labels, but %d would do", len(from.Buckets), len(to.Buckets), moved, least)
	}
}
