package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/shard"
)

func (a *app) simulate() (c *cobra.Command) {
	var ring shard.Ring
	var tokens, expanded int
	labeling := "published"
	c = verb("simulate", "Draw the paper's three stages, with no data", "It also says which of the paper's six requirements hold.",
		"ringshard simulate --tokens 10 --buckets 5 --window 3 --first 3 --expand 7\nringshard simulate -T 3 -B 2 -C 2 -E 3   # requirement 6 fails",
		func(context.Context, []string) error {
			if labeling == "mirrored" {
				ring.Labeling = shard.Mirrored
			}
			ring.Window, expanded = fitShape(c, ring.Buckets, ring.Window, expanded)
			report, err := ring.Check(tokens, expanded)
			if err != nil {
				return usageError{err}
			}
			return result(a, report, func(p *page) { drawStages(p, ring, tokens, report) })
		})
	c.Flags().IntVarP(&tokens, "tokens", "T", 48, "the number of tokens")
	ringFlags(c, &ring.Buckets, &ring.Window, &ring.First, &expanded)
	choiceFlag(c, &labeling, "labeling", "how tokens get their labels", "published", "mirrored")
	return c
}

func ringFlags(c *cobra.Command, buckets, window, first, expanded *int) {
	c.Flags().IntVarP(buckets, "buckets", "B", 8, "the size of the ring")
	c.Flags().IntVarP(window, "window", "C", 3, "how many buckets take the tokens at first")
	c.Flags().IntVarP(first, "first", "f", 0, "the window's first bucket")
	c.Flags().IntVarP(expanded, "expand", "E", 12, "the number of buckets to expand to, B′")
}

// fitShape adapts the defaults of ringFlags to a ring of another size.
func fitShape(c *cobra.Command, buckets, window, expanded int) (int, int) {
	if !c.Flags().Changed("window") {
		window = min(window, buckets)
	}
	if !c.Flags().Changed("expand") {
		expanded = buckets + (buckets+1)/2
	}
	return window, expanded
}

func drawStages(p *page, ring shard.Ring, tokens int, r shard.Report) {
	most := int64(slices.Max(r.Initial))
	stage := func(counts []int, bucketOf func(shard.Label) int) {
		labels := make([][]string, len(counts))
		for t := 0; t < tokens && most <= 16; t++ { // few enough to list
			l := ring.Label(uint64(t))
			labels[bucketOf(l)] = append(labels[bucketOf(l)], fmt.Sprint(l))
		}
		rows := [][]string{{"bucket", "tokens", ""}}
		for b, n := range counts {
			rows = append(rows, []string{fmt.Sprint(b), humanize.Comma(int64(n)), termfmt.Bar(int64(n), most) + "  " + strings.Join(labels[b], " ")})
		}
		p.table(rows)
		p.line("")
	}
	moves := func(n int) string {
		return fmt.Sprintf("moves %s (%s)", termfmt.Count(int64(n), "token"), termfmt.Percent(int64(n), int64(tokens)))
	}
	p.line("Stage 1: %s with %s labels, on %d of %d buckets from bucket %d", termfmt.Count(int64(tokens), "token"), ring.Labeling, ring.Window, ring.Buckets, ring.First)
	stage(r.Initial, ring.Initial)
	p.line("Stage 2: the spread to %d %s", ring.Buckets, moves(r.SpreadMoves))
	stage(r.Spread, func(l shard.Label) int { return l.Bucket(ring.Buckets) })
	p.line("Stage 3: the expansion to %d %s", len(r.Expanded), moves(r.ExpandMoves))
	stage(r.Expanded, func(l shard.Label) int { return l.Bucket(len(r.Expanded)) })
	for _, requirement := range r.Requirements {
		verdict := "holds"
		if !requirement.Holds {
			verdict = "FAILS"
		}
		p.line("requirement %d %s: %s", requirement.Number, verdict, requirement.Text)
	}
}
