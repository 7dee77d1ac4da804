package shard

import (
	"fmt"
	"slices"
)

// Check deals every token, so its time and memory need limits.
const (
	maxCheckTokens  = 100_000_000
	maxCheckBuckets = 1 << 20
)

// A Requirement is one of the paper's six, and whether a deal meets it.
type Requirement struct {
	Number int    `json:"number"`
	Text   string `json:"text"`
	Holds  bool   `json:"holds"`
}

// A Report describes one deal of tokens through the three stages.
type Report struct {
	// Requirements lists the paper's six, in order.
	Requirements []Requirement `json:"requirements"`
	// The number of tokens in each bucket after each stage.
	Initial  []int `json:"initial"`
	Spread   []int `json:"spread"`
	Expanded []int `json:"expanded"`
	// The number of tokens that change bucket on the way to stages 2 and 3,
	// if stage 3 keeps the B buckets as its first.
	SpreadMoves int `json:"spread_moves"`
	ExpandMoves int `json:"expand_moves"`
}

// Check deals T tokens onto r, spreads them, expands to B′ buckets, and reports
// which of the paper's requirements hold. It takes at most 100,000,000 tokens
// and 1,048,576 buckets.
func (r Ring) Check(tokens, expanded int) (Report, error) {
	if err := r.Validate(); err != nil {
		return Report{}, err
	}
	if tokens < 0 || tokens > maxCheckTokens {
		return Report{}, fmt.Errorf("cannot check %d tokens: use 0 to %d", tokens, maxCheckTokens)
	}
	if expanded <= r.Buckets || expanded > maxCheckBuckets {
		return Report{}, fmt.Errorf("cannot expand %d buckets to %d: use more than %d and at most %d",
			r.Buckets, expanded, r.Buckets, maxCheckBuckets)
	}
	report := Report{Initial: make([]int, r.Buckets), Spread: make([]int, r.Buckets), Expanded: make([]int, expanded)}
	inWindow := func(bucket int) bool { return (bucket-r.First+r.Buckets)%r.Buckets < r.Window }
	seen := make([]uint64, (tokens+2*r.Buckets)/64+1)
	distinct, confined, outward := true, true, true
	for t := range uint64(tokens) {
		l := r.Label(t)
		distinct = distinct && seen[l/64]&(1<<(l%64)) == 0
		seen[l/64] |= 1 << (l % 64)
		first, second, third := r.Initial(l), l.Bucket(r.Buckets), l.Bucket(expanded)
		report.Initial[first]++
		report.Spread[second]++
		report.Expanded[third]++
		confined = confined && inWindow(first)
		if first != second {
			report.SpreadMoves++
			outward = outward && !inWindow(second)
		}
		if second != third {
			report.ExpandMoves++
		}
	}
	window := slices.Concat(report.Initial[r.First:], report.Initial[:r.First])[:r.Window]
	report.Requirements = []Requirement{
		{1, "no two tokens share a label", distinct},
		{2, "the window holds every token, within 1 per bucket", confined && withinOne(window)},
		{3, "the labels mod B are within 1", withinOne(report.Spread)},
		{4, "the spread moves a token at most once, and only out of the window", outward},
		{5, "after the spread, the B buckets are within 1", withinOne(report.Spread)},
		{6, "after the expansion, the B′ buckets are within 1", withinOne(report.Expanded)},
	}
	return report, nil
}

func withinOne(counts []int) bool { return slices.Max(counts)-slices.Min(counts) <= 1 }
