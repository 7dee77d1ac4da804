package shard_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/shard"
)

// rings returns every ring of up to 12 buckets: C=1, C=B and wrapping windows too.
func rings() (all []shard.Ring) {
	for b := 1; b <= 12; b++ {
		for c := 1; c <= b; c++ {
			for f := range b {
				all = append(all, shard.Ring{Buckets: b, Window: c, First: f},
					shard.Ring{Buckets: b, Window: c, First: f, Labeling: shard.Mirrored})
			}
		}
	}
	return all
}

// paper deals tokens as the paper words it, with two round-robin pointers.
func paper(r shard.Ring, tokens int) (labels []shard.Label, buckets []int) {
	counter, down := 0, r.Window-1
	for t := range tokens {
		label := r.First + t
		var place int
		switch inWindow := t%r.Buckets < r.Window; {
		case inWindow && r.Labeling == shard.Published:
			label, place = r.First+t-t%r.Buckets+down, down
			down = (down + r.Window - 1) % r.Window
		case inWindow:
			place = t % r.Buckets
		case r.Labeling == shard.Published:
			place, counter = counter, (counter+1)%r.Window
		default:
			place, counter = r.Window-1-counter, (counter+1)%r.Window
		}
		labels, buckets = append(labels, shard.Label(label)), append(buckets, (r.First+place)%r.Buckets)
	}
	return labels, buckets
}

func TestClosedFormsEqualThePapersCounters(t *testing.T) {
	for _, r := range rings() {
		labels, buckets := paper(r, 2*r.Buckets*r.Window+3)
		for token, l := range labels {
			if got := r.Label(uint64(token)); got != l || r.Initial(l) != buckets[token] {
				t.Fatalf("%+v token %d: label %d in %d, want %d in %d", r, token, got, r.Initial(got), l, buckets[token])
			}
		}
	}
}

func TestOnlyRequirementSixFailsAndOnlyWithAGap(t *testing.T) {
	cases, failures := 0, 0
	for _, r := range rings() {
		for tokens := range 3*r.Buckets + 1 {
			for expanded := r.Buckets + 1; expanded <= r.Buckets+4; expanded++ {
				report, err := r.Check(tokens, expanded)
				if err != nil || len(report.Requirements) != 6 {
					t.Fatal(report, err)
				}
				gap := r.Labeling == shard.Published && tokens%r.Buckets > 0 && tokens%r.Buckets < r.Window
				for _, req := range report.Requirements {
					if !req.Holds && (req.Number != 6 || !gap) {
						t.Fatalf("%+v T=%d B′=%d: requirement %d fails", r, tokens, expanded, req.Number)
					}
				}
				if r.Labeling == shard.Published {
					cases++
					if !report.Requirements[5].Holds {
						failures++
					}
				}
			}
		}
	}
	t.Logf("requirement 6 fails in %d of %d published cases", failures, cases)
	if failures == 0 {
		t.Fatal("the enumeration never met the gap")
	}
}

func TestSmallestCounterExampleToRequirementSix(t *testing.T) {
	report, err := shard.Ring{Buckets: 2, Window: 2}.Check(3, 3)
	if err != nil || report.Requirements[5].Holds || !slices.Equal(report.Expanded, []int{2, 1, 0}) {
		t.Fatal(report, err)
	}
}

func TestBadShapesSayWhatIsAllowed(t *testing.T) {
	for want, r := range map[string]shard.Ring{
		"0 buckets: use 1 to": {},
		"use 1 to 4":          {Buckets: 4, Window: 5},
		"use 0 to 3":          {Buckets: 4, Window: 2, First: 4},
		"use Published":       {Buckets: 4, Window: 2, Labeling: 7},
	} {
		if err := r.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v, want %q", r, err, want)
		}
		if r.Initial(r.Label(9)) != -1 {
			t.Errorf("%+v placed a token", r)
		}
	}
	if _, err := (shard.Ring{Buckets: 4, Window: 2}).Check(9, 4); err == nil || !strings.Contains(err.Error(), "more than 4") {
		t.Error(err)
	}
}

func ExampleRing() {
	ring := shard.Ring{Buckets: 5, Window: 3, First: 3}
	var labels []shard.Label
	var first, spread []int
	for token := range uint64(10) {
		l := ring.Label(token)
		labels, first, spread = append(labels, l), append(first, ring.Initial(l)), append(spread, l.Bucket(5))
	}
	fmt.Println(labels, first, spread)
	// Output: [5 4 3 6 7 10 9 8 11 12] [0 4 3 3 4 0 4 3 0 3] [0 4 3 1 2 0 4 3 1 2]
}

func ExampleRing_Check() {
	report, _ := shard.Ring{Buckets: 8, Window: 3}.Check(72, 9)
	fmt.Println(report.Initial, report.SpreadMoves, report.ExpandMoves, report.Requirements[5].Holds)
	// Output: [24 24 24 0 0 0 0 0] 45 64 true
}
