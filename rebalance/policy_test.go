package rebalance_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

const limit = 1 << 30

var policy = rebalance.Policy{MaxBucketBytes: limit}

func ExamplePolicy_Decide() {
	policy := rebalance.Policy{MaxBucketBytes: 1000}
	for _, sizes := range [][2]int64{{500, 600}, {950, 200}, {950, 880}} {
		d := policy.Decide(rebalance.Usage{Buckets: []rebalance.BucketUsage{{Bytes: sizes[0]}, {Bytes: sizes[1]}}, Spread: true, MaxBuckets: 1024})
		fmt.Printf("%q: %s\n", d.Move, d.Reason)
	}
	// Output:
	// "": no move is needed until a bucket passes 900 bytes
	// "balance": a bucket holds 950 bytes, and the limit is 1000, while others hold less
	// "resize to 4": a bucket holds 950 bytes, and the limit is 1000
}

// A world is the sizes of a store's labels, under the real layouts of its moves.
type world struct {
	*testing.T
	span    layout.Span
	layout  layout.Layout
	sizes   []int64
	serials int
	added   int

	moved int64
	moves []string
}

func newWorld(t *testing.T, buckets, window, labels int) *world {
	w := &world{T: t, sizes: make([]int64, labels), span: layout.Span{Ring: shard.Ring{Buckets: buckets, Window: window}, End: shard.Label(labels)}}
	if w.layout = (layout.Layout{Rule: layout.Modulo, Buckets: w.bucketsFor(buckets)}); window < buckets {
		w.layout.Rule = layout.Window
	}
	return w
}

func (w *world) bucketsFor(n int) []int {
	buckets := slices.Clone(w.layout.Buckets[:min(n, len(w.layout.Buckets))])
	for ; len(buckets) < n; w.serials++ {
		buckets = append(buckets, w.serials)
	}
	return buckets
}

func (w *world) count() int { return len(w.layout.Buckets) }

func (w *world) total() (bytes int64) {
	for _, size := range w.sizes {
		bytes += size
	}
	return bytes
}

func (w *world) usage() rebalance.Usage {
	u := rebalance.Usage{Buckets: make([]rebalance.BucketUsage, w.count()), Spread: w.layout.Rule != layout.Window, Added: w.added, MaxBuckets: len(w.sizes)}
	for label, size := range w.sizes {
		b := &u.Buckets[w.layout.Slot(w.span.Ring, shard.Label(label))]
		if b.Bytes += size; size > limit/2 {
			b.Labels = append(b.Labels, size)
		}
	}
	for slot, weight := range w.layout.Weights {
		u.Buckets[slot].Weight = weight
	}
	return u
}

// settle makes the policy's moves until it wants none, and returns how many changed the layout.
func (w *world) settle() (moves int) {
	for balanced, tries := false, 0; ; tries++ {
		u := w.usage()
		u.Balanced = balanced
		d, to, changed := policy.Decide(u), w.layout, true
		if tries > 20 {
			w.Fatalf("the moves do not end: %v", w.moves[max(len(w.moves)-20, 0):])
		}
		switch balanced = d.Move.Kind == rebalance.Balance; d.Move.Kind {
		case "":
			return moves
		case rebalance.Spread:
			to.Rule = layout.Modulo
		case rebalance.Balance:
			to, changed = w.layout.Balance(w.span, w.sizes)
		default:
			to = w.layout.Resize(w.span, w.bucketsFor(d.Move.Buckets), d.Weights)
			w.added += d.Move.Buckets - w.count()
		}
		for label, size := range w.sizes {
			if to.Bucket(w.span.Ring, shard.Label(label)) != w.layout.Bucket(w.span.Ring, shard.Label(label)) {
				w.moved += size
			}
		}
		if changed {
			w.layout, w.moves, moves = to, append(w.moves, d.Move.String()), moves+1
		}
	}
}

// check settles, and checks what a policy promises. The store began with so many buckets.
func (w *world) check(began int) {
	w.Helper()
	w.settle()
	for _, b := range w.usage().Buckets {
		if b.Bytes > limit && (len(b.Labels) == 0 || slices.Max(b.Labels) <= limit) {
			w.Fatalf("a bucket is %.2f times the limit after %v", float64(b.Bytes)/limit, w.moves)
		}
	}
	if needed := max(1, int(math.Ceil(float64(w.total())/limit))); w.count() > max(3*needed, began) {
		w.Fatalf("%d buckets, where the data needs %d", w.count(), needed)
	}
	// A reopened store has forgotten that it has balanced.
	assert.Equal(w, w.settle(), 0)
}

func TestTenYearsOfGrowth(t *testing.T) {
	const weeks = 520
	for name, grow := range map[string]func(w *world, week int, random *rand.Rand){
		"steady": func(w *world, _ int, random *rand.Rand) {
			for label := range w.sizes {
				w.sizes[label] += random.Int64N(limit / 2500)
			}
		},
		"doubling each year": func(w *world, _ int, random *rand.Rand) {
			for label, size := range w.sizes {
				w.sizes[label] = max(size+int64(float64(size)*0.027*random.Float64()), limit/8000)
			}
		},
		"tenants of all sizes": func(w *world, _ int, random *rand.Rand) {
			for range 3 {
				w.sizes[random.IntN(len(w.sizes))] += int64(limit / 3 * math.Pow(random.Float64(), 6))
			}
		},
		"with some that outgrow a bucket": func(w *world, week int, random *rand.Rand) {
			w.sizes[week%3*8] += limit / 20
			w.sizes[random.IntN(len(w.sizes))] += limit / 10
		},
		"with seasons": func(w *world, week int, _ *rand.Rand) {
			for label := range w.sizes {
				w.sizes[label] = int64(float64(week) * (1 + 0.2*math.Sin(float64(week)/8)) * limit / 8000)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, random := newWorld(t, 4, 1, 1024), rand.New(rand.NewPCG(1, 2))
			for week := range weeks {
				grow(w, week, random)
				w.check(4)
			}
			cost := float64(w.moved) / float64(w.total())
			t.Logf("%d GiB in %d buckets after %d moves, which moved %.2f times the data", w.total()>>30, w.count(), len(w.moves), cost)
			if w.moves[0] != "spread" || cost > 3 || len(w.moves) > weeks/10 {
				t.Fatalf("%v", w.moves)
			}
		})
	}
}

func TestAnyDataSettles(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		began := 1 + random.IntN(6)
		w := newWorld(t, began, began, 240)
		for range 3 {
			clear(w.sizes)
			for range 1 + random.IntN(25) {
				w.sizes[random.IntN(len(w.sizes))] = int64(limit * []float64{0.1, 0.6, 1, 1.1, 20}[random.IntN(5)] * random.Float64())
			}
			w.check(began)
		}
	}
}

func TestALabelOverTheLimitCausesNoGrowth(t *testing.T) {
	for _, began := range []int{1, 4} {
		w := newWorld(t, began, began, 64)
		w.sizes[0], w.sizes[4] = 50*limit, limit/2
		assert.Equal(t, w.settle(), 0)
	}
}

func TestItTakesAwayOnlyTheBucketsThatItHasAdded(t *testing.T) {
	w := newWorld(t, 8, 8, 256)
	for label := range w.sizes {
		w.sizes[label] = limit / 16
	}
	w.check(8)
	clear(w.sizes[8:])
	w.check(8)
	assert.Equal(t, fmt.Sprint(w.moves), "[resize to 32 resize to 8]")
}

func TestGrowthKeepsTheWeights(t *testing.T) {
	w := newWorld(t, 3, 3, 600)
	w.layout = w.layout.Resize(w.span, w.layout.Buckets, []float64{1, 2, 4})
	for label := range w.sizes {
		w.sizes[label] = limit / 300
	}
	w.check(3)
	assert.Equal(t, fmt.Sprint(w.layout.Weights), "[1 2 4 4 4 4]")
}

func TestAStoreThatCanGrowNoMoreSaysSo(t *testing.T) {
	full := rebalance.Usage{Buckets: []rebalance.BucketUsage{{Bytes: math.MaxInt64}, {Bytes: math.MaxInt64}}, Spread: true, Balanced: true, MaxBuckets: 2}
	d := rebalance.Policy{MaxBucketBytes: 1}.Decide(full)
	assert.Says(t, fmt.Errorf("%q %s", d.Move, d.Reason), `""`, "no more buckets")
	assert.Equal(t, rebalance.Policy{}.Decide(full).Move.Kind, "")
}
