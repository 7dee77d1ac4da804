package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func (a *app) status() *cobra.Command {
	return verb("status STORE", "Show the buckets, and any unfinished move", "",
		"ringshard status data\nRINGSHARD_TOKEN=… ringshard status http://localhost:8080/admin --json",
		func(ctx context.Context, args []string) error {
			return a.manage(ctx, args[0], reading, func(s managed) error { return a.printStatus(ctx, s) })
		})
}

func (a *app) printStatus(ctx context.Context, s managed) error {
	stats, err := s.Stats(ctx)
	if err != nil {
		return err
	}
	return result(a, stats, func(p *page) { describeStats(p, stats) })
}

func describeStats(p *page, s store.Stats) {
	noun := "key"
	if s.Records {
		noun = "record"
	}
	p.line("%s: %s (%s), digest %s", s.Location, termfmt.Count(s.Keys, noun), termfmt.Bytes(s.Bytes), s.Digest)
	p.buckets(s.Buckets, func(b rebalance.Bucket) string {
		where := b.Location
		if rel, err := filepath.Rel(s.Location, where); err == nil && filepath.IsLocal(rel) && !locator.IsURL(where) {
			where = rel
		}
		switch {
		case b.Error != "":
			return where + " (unreadable: " + b.Error + ")"
		case b.Leaving:
			return where + " (leaving)"
		case !s.Spread && s.Move == nil && b.Labels == 0 && s.Tokens >= int64(len(s.Buckets)):
			return "(outside the window)"
		}
		return where
	})
	p.line("layout: %s", describeLayout(s))
	switch m := s.Move; {
	case m != nil && m.Running:
		p.line("running: %s, with %s: %s, %s", m.Move, limit(m.Rate), termfmt.Percent(m.Bytes, m.TotalBytes), moveDetail(*m))
	case m != nil:
		p.line("unfinished: %s: %s, %s; resume or abort it", m.Move, termfmt.Percent(m.Bytes, m.TotalBytes), moveDetail(*m))
	case !s.Spread:
		p.line("not spread yet")
	}
	if s.Snapshots > 0 {
		p.line("%s, the oldest for %s", termfmt.Count(int64(s.Snapshots), "open snapshot"), termfmt.Duration(s.OldestSnapshot))
	}
	if s.Backlog > 0 {
		p.line("awaiting a checkpoint: %s", termfmt.Bytes(s.Backlog))
	}
	if s.CheckpointError != "" {
		p.line("%s", s.CheckpointError)
	}
	if s.Damage > 0 {
		p.line("damage has been met %s; run verify", termfmt.Count(s.Damage, "time"))
	}
}

func describeLayout(s store.Stats) string {
	if s.Records {
		return "records, in ID order"
	}
	text := "unordered"
	if s.Ordered {
		text = "ordered"
	}
	if text += ", " + termfmt.Count(s.Tokens, "token"); s.Separator != "" {
		text += fmt.Sprintf(", co-located up to %q", s.Separator)
	}
	return text
}

// printReport lists the problems of a report, below a headline.
func (a *app) printReport(r store.VerifyReport, headline string) error {
	return result(a, r, func(p *page) {
		p.line("%s: %s, digest %s", headline, amount(r.Keys, r.Bytes), r.Digest)
		for _, problem := range r.Problems {
			p.line("%s: %s", problem.Kind, problem)
		}
		if r.Omitted > 0 {
			p.line("and %d more", r.Omitted)
		}
	})
}

// lost returns an error if a report lists any loss.
func lost(r store.VerifyReport, outcome string) error {
	if len(r.Problems) == 0 {
		return nil
	}
	return fmt.Errorf("the store was %w (%s); %s", store.ErrCorrupt, termfmt.Count(int64(len(r.Problems))+r.Omitted, "problem"), outcome)
}
