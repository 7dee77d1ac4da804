package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func (a *app) status() *cobra.Command {
	return verb("status STORE", "Show the buckets, their disks, any unfinished move, the policy and the archive",
		"Only the service that runs a policy knows of it, so give its admin URL to see that.\n"+
			"An archive that is away, failing or incomplete gives exit status 1.",
		"ringshard status data\nRINGSHARD_TOKEN=… ringshard status http://localhost:8080/admin --json",
		func(ctx context.Context, args []string) error {
			return a.manage(ctx, args[0], reading, func(s managed) error {
				stats, err := s.Stats(ctx)
				if err != nil {
					return err
				}
				return errors.Join(a.printStats(stats), a.printLeftoversBeside(args[0]), archiveTrouble(stats.Archive))
			})
		})
}

func (a *app) printStatus(ctx context.Context, s managed) error {
	stats, err := s.Stats(ctx)
	if err != nil {
		return err
	}
	return a.printStats(stats)
}

func (a *app) printStats(stats store.Stats) error {
	return result(a, stats, func(p *page) { describeStats(p, stats) })
}

func archiveTrouble(s *store.ArchiveStats) error {
	if s == nil || s.Error == "" {
		return nil
	}
	return fmt.Errorf("the archive %s: %s", s.Location, s.Error)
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
	}, diskColumns(s.Buckets)...)
	p.line("layout: %s", describeLayout(s))
	switch m := s.Move; {
	case m != nil && m.Running:
		p.line("running: %s, with %s: %s, %s", m.Move, limit(m.Rate), termfmt.Percent(m.Bytes, m.TotalBytes), moveDetail(*m))
	case m != nil:
		p.line("unfinished: %s: %s, %s; resume or abort it", m.Move, termfmt.Percent(m.Bytes, m.TotalBytes), moveDetail(*m))
	case !s.Spread:
		p.line("not spread yet")
	}
	if s.Policy != nil {
		describePolicy(p, *s.Policy)
	}
	if s.Archive != nil {
		describeArchive(p, *s.Archive)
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

// diskColumns gives none if no size is known, as on servers and from a service of the first release.
func diskColumns(buckets []rebalance.Bucket) []column {
	if !slices.ContainsFunc(buckets, func(b rebalance.Bucket) bool { return b.DiskBytes > 0 || b.DiskFree > 0 }) {
		return nil
	}
	known := func(bytes int64) string {
		if bytes < 0 {
			return "-"
		}
		return termfmt.Bytes(bytes)
	}
	return []column{
		{"on disk", func(b rebalance.Bucket) string { return known(b.DiskBytes) }},
		{"disk free", func(b rebalance.Bucket) string { return known(b.DiskFree) }},
	}
}

func timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func describePolicy(p *page, s rebalance.PolicyStatus) {
	state := string(s.State)
	if !s.Until.IsZero() {
		state += " until " + timestamp(s.Until)
	}
	p.line("policy: buckets under %s; %s: %s", termfmt.Bytes(s.Policy.MaxBucketBytes), state, s.Reason)
	if s.Last != "" {
		p.line("  has made %s, the last: %s", termfmt.Count(s.Moves, "move"), s.Last)
	}
	if s.Failures > 0 {
		p.line("  has failed %s", termfmt.Count(s.Failures, "time"))
	}
	p.oversized(s.Oversized)
}

func describeArchive(p *page, s store.ArchiveStats) {
	text := "archive: " + s.Location
	if !s.Shipped.IsZero() {
		text += ", shipped up to " + timestamp(s.Shipped)
	}
	if !s.Base.IsZero() {
		text += ", newest base " + timestamp(s.Base)
	}
	if s.Retain > 0 {
		text += ", retains " + s.Retain.String()
	}
	p.line("%s", text)
	if s.Backlog > 0 || s.Lag > 0 {
		p.line("  behind by %s, with %s to ship", termfmt.Duration(s.Lag), termfmt.Bytes(s.Backlog))
	}
	if s.Gaps > 0 {
		p.line("  has had %s since the store was opened, whose instants cannot be restored", termfmt.Count(s.Gaps, "gap"))
	}
	if s.Error != "" {
		p.line("  trouble: %s", s.Error)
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
