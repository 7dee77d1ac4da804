package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/rebalance"
)

func (a *app) rebuild() *cobra.Command {
	var o rebalance.Options
	var detach bool
	c := verb("rebuild STORE [BUCKET...]", "Make lost or damaged buckets anew from the archive",
		"By default it rebuilds all that are missing, where they were. If it is stopped, run it again to go on.",
		"ringshard status data --partial\nringshard rebuild data --location /disk2/data\nringshard rebuild data 3",
		func(ctx context.Context, args []string) error {
			move, err := parseMove(rebalance.Rebuild, args[1:])
			if err != nil {
				return err
			}
			if detach {
				return a.startMove(ctx, args[0], move, &o)
			}
			a.partial, a.servers = true, append(a.servers, o.Locations...) // other buckets may be there already
			return a.manage(ctx, args[0], writing, func(s managed) error { return a.runRebuild(ctx, s, move, &o) })
		})
	c.Flags().Var((*size)(&o.Rate), "rate", "write at most this much a second, such as 50MB")
	c.Flags().BoolVar(&detach, "detach", false, "in a service, start the rebuild and return")
	placeFlags(c, &o.Engine, &o.Locations)
	return c
}

func (a *app) runRebuild(ctx context.Context, s managed, move rebalance.Move, o *rebalance.Options) error {
	m, start := newMeter(move.String()), time.Now()
	var last rebalance.Progress
	o.Progress = func(p rebalance.Progress) {
		last = p
		m.move(p)
	}
	report, err := s.Rebalance(ctx, move, o)
	m.close()
	if err != nil && last.Move.Kind != "" {
		return fmt.Errorf("%w\nrun the same command again to go on", err)
	} else if err != nil {
		return err
	}
	return result(a, report, func(p *page) {
		if last.Move.Kind == "" {
			p.line("%s: no bucket is missing", move)
			return
		}
		p.line("%s: rebuilt %s in %s", last.Move, amount(report.Keys, report.Bytes), termfmt.Duration(time.Since(start)))
	})
}
