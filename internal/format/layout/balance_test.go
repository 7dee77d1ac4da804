package layout

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

// balanced balances sizes over n slots, and checks what holds of any result. It returns each
// slot's bytes as a part of its share, and the part of all bytes that moves.
func balanced(t *testing.T, n int, weights []float64, sizes []int64) (ratios []float64, moved float64) {
	t.Helper()
	span := Span{Ring: shard.Ring{Buckets: n, Window: n}, First: 5, End: 5 + shard.Label(len(sizes))}
	from := Layout{Rule: Modulo, Buckets: rand.Perm(n)}
	if weights != nil {
		from = from.Resize(span, from.Buckets, weights)
	}
	to, _ := from.Balance(span, sizes)
	assert.Is(t, to.Validate(span.Ring), nil)
	assert.Equal(t, fmt.Sprint(to.Counts(span), to.Weights), fmt.Sprint(from.Counts(span), weights))
	if _, again := to.Balance(span, sizes); again {
		t.Fatalf("a second balance changes the layout")
	}
	var total int64
	ratios = make([]float64, n)
	for i, size := range sizes {
		label := span.First + shard.Label(i)
		total += size
		if ratios[to.Slot(span.Ring, label)] += float64(size); to.Slot(span.Ring, label) != from.Slot(span.Ring, label) {
			moved += float64(size)
		}
	}
	for slot, share := range Shares(total, n, weights) {
		ratios[slot] /= share
	}
	return ratios, moved / float64(total)
}

// tenants scatters tenants over labels, with the ith's size falling as i to the power of -skew.
func tenants(seed uint64, count, labels int, skew float64) []int64 {
	random, sizes := rand.New(rand.NewPCG(seed, 0)), make([]int64, labels)
	for i := range count {
		sizes[random.IntN(labels)] += int64(1e9 * math.Pow(float64(i+1), -skew))
	}
	return sizes
}

func TestSixtyTenantsOverSixBucketsEndWithinFivePercent(t *testing.T) {
	var worst, mostMoved, sumMoved float64
	runs := 0
	for seed := range uint64(100) {
		sizes := tenants(seed, 60, 4098, 0.5+float64(seed%4)/10)
		if len((&Layout{Buckets: make([]int, 6)}).Oversized(sizes)) == 0 { // two large ones can share a label
			ratios, moved := balanced(t, 6, nil, sizes)
			worst, mostMoved, sumMoved, runs = max(worst, slices.Max(ratios)), max(mostMoved, moved), sumMoved+moved, runs+1
		}
	}
	t.Logf("%d stores: the largest bucket ends at most %.3f times the mean; %.0f%% of the bytes move on average, and at most %.0f%%",
		runs, worst, 100*sumMoved/float64(runs), 100*mostMoved)
	if worst > 1.05 || mostMoved > 0.35 || runs < 90 {
		t.Fail()
	}
}

func TestBalanceFollowsTheWeights(t *testing.T) {
	for seed := range uint64(20) {
		ratios, _ := balanced(t, 4, []float64{1, 4, 2, 1}, tenants(seed, 80, 1024, 0.8))
		assert.Equal(t, slices.Max(ratios) < 1.05, true)
	}
}

func TestBalanceWorksWhereNoLabelIsEmpty(t *testing.T) {
	sizes := tenants(1, 200_000, 16384, 0)
	for label := 0; label < len(sizes); label += 64 {
		sizes[label] *= 3
	}
	ratios, moved := balanced(t, 64, nil, sizes)
	if slices.Max(ratios) > 1.03 || moved > 0.1 {
		t.Fatalf("the largest is %.3f, and %.2f has moved", slices.Max(ratios), moved)
	}
}

func TestTwoLargeLabelsPartAlthoughSmallOnesFillTheOtherSlots(t *testing.T) {
	sizes := make([]int64, 300)
	sizes[0], sizes[3] = 800, 800
	for label := range 210 {
		if label%3 != 0 {
			sizes[label] = 10
		}
	}
	ratios, _ := balanced(t, 3, nil, sizes)
	assert.Equal(t, slices.Max(ratios) < 1.03, true)
}

func TestAnOversizedLabelKeepsItsSlotAndTheOthersShareTheRest(t *testing.T) {
	sizes := tenants(1, 60, 1024, 0.3)
	sizes[7] = 1e11
	assert.Equal(t, fmt.Sprint((&Layout{Buckets: make([]int, 4)}).Oversized(sizes)), "[7]")
	ratios, moved := balanced(t, 4, nil, sizes)
	slices.Sort(ratios)
	assert.Equal(t, ratios[2] < 1.1*ratios[0] && moved < 0.1, true)
}

func TestNothingMovesThatWouldNotHelp(t *testing.T) {
	for _, sizes := range [][]int64{{5, 5, 5, 5, 0, 0}, {100, 101, 100}, {9, 0, 0, 0, 0, 0}, {1, 1, 1}} {
		_, moved := balanced(t, 3, nil, sizes)
		assert.Equal(t, moved, 0)
	}
	balanced(t, 3, nil, make([]int64, 6))
	balanced(t, 1, nil, []int64{1, 2})
	balanced(t, 3, []float64{1e-6, 1, 1e18}, []int64{1, 2, 3, 4})
}
