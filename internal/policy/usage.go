package policy

import (
	"cmp"
	"context"
	"slices"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/rebalance"
)

// A gauge measures a store for its policy. Counting labels and balancing read every key,
// so it remembers their outcomes for as long as the buckets stay about the same.
type gauge struct {
	policy rebalance.Policy
	store  Store

	counted   State
	large     map[int][]int64 // the large labels of the slots that were counted, largest first
	oversized string

	justBalanced bool
	balanced     State
}

// read returns the usage of a store with no unfinished move.
func (g *gauge) read(ctx context.Context, state State) (usage rebalance.Usage, err error) {
	if g.lags(state) {
		before := state.Manifest
		g.store.CatchUp(ctx)
		if state, err = g.store.State(ctx); err != nil {
			return usage, err
		} else if mover.Rearranged(before, state.Manifest) || state.Immovable != nil {
			return usage, mover.ErrOutdated
		}
	}
	if g.justBalanced {
		g.balanced, g.justBalanced = state, false
	}
	if err := g.count(ctx, state); err != nil {
		return usage, err
	}
	return g.usage(state), nil
}

// lags reports whether the writes that await a checkpoint could change the decision. They
// could all be for one bucket. And they could undo the reason for a move: a checkpoint deletes
// ranges bit by bit before it writes the rest, so halfway it shows sizes that the data never had.
func (g *gauge) lags(state State) bool {
	return state.Backlog > 0 && (g.policy.Decide(g.usage(state)).Move.Kind != "" ||
		slices.ContainsFunc(state.Bytes, func(bytes int64) bool { return !g.near(bytes) && g.near(bytes+state.Backlog) }))
}

// usage puts a state together with the last count.
func (g *gauge) usage(state State) rebalance.Usage {
	m := state.Manifest
	usage := rebalance.Usage{Spread: m.Layout.Rule != layout.Window, Balanced: g.alike(g.balanced, state), Added: m.Added, MaxBuckets: manifest.MaxBuckets}
	if !m.Shape.Records {
		usage.MaxBuckets = min(usage.MaxBuckets, m.Shape.Tokens)
	}
	for slot, bytes := range state.Bytes {
		b := rebalance.BucketUsage{Bytes: bytes, Labels: slices.Clone(g.large[slot])}
		if len(b.Labels) > 0 && g.near(b.Labels[0]) { // until the next count, any change is taken for that label's
			b.Labels[0] += bytes - g.counted.Bytes[slot]
		}
		if m.Layout.Weights != nil {
			b.Weight = m.Layout.Weights[slot]
		}
		usage.Buckets = append(usage.Buckets, b)
	}
	return usage
}

// near reports whether a bucket of this size would make the policy want a move.
func (g *gauge) near(bytes int64) bool {
	return g.policy.Decide(rebalance.Usage{Buckets: []rebalance.BucketUsage{{Bytes: bytes}}}).Move.Kind != ""
}

func (g *gauge) over(bytes int64) bool { return bytes > g.policy.MaxBucketBytes }

// alike reports whether no move has begun between two states, and no bucket has changed by much.
func (g *gauge) alike(was, is State) bool {
	return was.Manifest != nil && was.Manifest.Moves == is.Manifest.Moves && slices.EqualFunc(was.Bytes, is.Bytes, func(a, b int64) bool {
		return max(a-b, b-a) <= max(a, g.policy.MaxBucketBytes)/8
	})
}

// count finds the large labels of the buckets that are near the limit, unless they are known.
func (g *gauge) count(ctx context.Context, state State) error {
	var slots []int
	known := g.alike(g.counted, state)
	for slot, bytes := range state.Bytes {
		if g.near(bytes) {
			// Whether the large label or the others have taken a bucket over the limit decides the move.
			slots, known = append(slots, slot), known && g.large[slot] != nil && g.over(bytes) == g.over(g.counted.Bytes[slot])
		}
	}
	if len(slots) == 0 {
		g.counted, g.large, g.oversized = State{}, nil, ""
	}
	if known || len(slots) == 0 {
		return nil
	}
	census, err := g.store.Count(ctx, state.Manifest, slots)
	if err != nil {
		return err
	}
	g.counted, g.large = state, map[int][]int64{}
	for _, slot := range slots {
		g.large[slot] = []int64{}
	}
	var large, over []int
	for i, size := range census.Sizes {
		if size > g.policy.MaxBucketBytes/2 {
			large = append(large, i)
		}
	}
	slices.SortStableFunc(large, func(a, b int) int { return cmp.Compare(census.Sizes[b], census.Sizes[a]) })
	for _, i := range large {
		g.large[census.Slot(i)] = append(g.large[census.Slot(i)], census.Sizes[i])
		if g.over(census.Sizes[i]) {
			over = append(over, i)
		}
	}
	g.oversized = census.Name(over)
	return nil
}
