package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
)

func (a *app) moves() []*cobra.Command {
	return []*cobra.Command{
		a.move("spread STORE", "Go from the window to all of the buckets", "Only the keys that belong outside the window move.",
			"ringshard spread data --rate 50MB"),
		a.move("expand STORE BUCKETS", "Grow as the paper does: label l goes to bucket l mod BUCKETS", "That can move most of the data. --dry-run shows what resize would move instead.",
			"ringshard expand data 12 --dry-run\nringshard expand data 12 --fresh --location /disk2/data"),
		a.move("resize STORE BUCKETS", "Grow or shrink with the fewest moves", "Shrinking removes the last buckets.",
			"ringshard resize data 9\nringshard resize data 3 --weights 1,1,2"),
		a.move("balance STORE", "Even out the buckets' bytes", "It swaps heavy labels for light ones, which helps where co-located parts differ in size.\nA part that is too large for any bucket is named.",
			"ringshard balance data --dry-run\nringshard balance data --rate 50MB"),
		a.move("drain STORE BUCKET...", "Empty buckets into the others, and remove them", "", "ringshard drain data 3"),
		a.move("relocate STORE [BUCKET...]", "Move buckets, by default all, to other folders, servers or another engine", "",
			"ringshard relocate data 3 --location /disk2/data\nringshard relocate data --engine badger"),
		a.move("compact STORE [BUCKET...]", "Rewrite buckets, by default all, to give free space back", "It needs room for a copy of their data.",
			"ringshard compact data"),
		a.move("resume STORE", "Go on with the unfinished move", "", "ringshard resume data"),
		a.move("abort STORE", "Take the unfinished move back", "Writes made meanwhile are kept.", "ringshard abort data"),
	}
}

func (a *app) move(use, short, long, example string) *cobra.Command {
	kind := rebalance.Kind(strings.Fields(use)[0])
	var o rebalance.Options
	var dryRun, detach bool
	c := verb(use, short, long, example, func(ctx context.Context, args []string) error {
		move, err := parseMove(kind, args[1:])
		a.servers = append(a.servers, o.Locations...) // other buckets may be there already
		switch {
		case err != nil:
			return err
		case kind == rebalance.Relocate && o.Engine == "" && o.Locations == nil:
			return misuse("say where to relocate to: give --engine, --location or both")
		case dryRun:
			return a.manage(ctx, args[0], reading, func(s managed) error { return a.printPlan(ctx, s, move, &o) })
		case detach:
			return a.startMove(ctx, args[0], move, &o)
		}
		return a.manage(ctx, args[0], writing, func(s managed) error { return a.runMove(ctx, s, args[0], move, &o) })
	})
	flags := c.Flags()
	flags.BoolVar(&dryRun, "dry-run", false, "print the plan, and change nothing")
	flags.Var(rate{(*size)(&o.Rate)}, "rate", "move at most this much a second, such as 50MB; an unfinished move keeps its rate, and 0 lifts it")
	flags.BoolVar(&detach, "detach", false, "in a service, start the move and return")
	switch kind {
	case rebalance.Expand:
		flags.BoolVar(&o.Fresh, "fresh", false, "move onto a wholly new set of buckets")
	case rebalance.Resize:
		flags.Float64SliceVar(&o.Weights, "weights", nil, "each bucket's relative `share`, with commas between")
		flags.Lookup("weights").DefValue = ""
	case rebalance.Balance, rebalance.Drain, rebalance.Compact, rebalance.Resume, rebalance.Abort:
		return c
	}
	placeFlags(c, &o.Engine, &o.Locations)
	return c
}

// A rate is the flag --rate. Left out, it lets an unfinished move keep its own, so 0 must say more.
type rate struct{ *size }

func (r rate) Set(text string) error {
	err := r.size.Set(text)
	if err == nil && *r.size == 0 {
		*r.size = size(rebalance.Unlimited)
	}
	return err
}

func parseMove(kind rebalance.Kind, args []string) (rebalance.Move, error) {
	move := rebalance.Move{Kind: kind}
	for _, arg := range args {
		n, err := strconv.Atoi(arg)
		switch {
		case err != nil:
			return move, misuse("%q is not a whole number", arg)
		case kind == rebalance.Expand, kind == rebalance.Resize:
			return rebalance.Move{Kind: kind, Buckets: n}, checkCount(n) // its only argument
		default:
			move.IDs = append(move.IDs, n)
		}
	}
	return move, nil
}

// shellWord returns a location as it can be typed, without any password.
func shellWord(location string) string {
	if location = locator.Redact(location); strings.ContainsAny(location, " \t'\"$&?*()[]{};<>|#`!") {
		return "'" + strings.ReplaceAll(location, "'", `'\''`) + "'"
	}
	return location
}

func howToGoOn(location string) string {
	return fmt.Sprintf("go on with: ringshard resume %[1]s\nor go back with: ringshard abort %[1]s", shellWord(location))
}

// isBehind reports whether a call for a move is working on the policy's, which it must finish first.
func isBehind(asked rebalance.Move, p rebalance.Progress) bool {
	return asked.Kind != rebalance.Resume && p.Move.Kind != "" && (p.Move.Kind != asked.Kind || p.Move.Buckets != asked.Buckets)
}

func (a *app) runMove(ctx context.Context, s managed, location string, move rebalance.Move, o *rebalance.Options) error {
	noteUnusedPlaces(ctx, s, move, o)
	m, start := newMeter(move.String()), time.Now()
	var last rebalance.Progress
	o.Progress = func(p rebalance.Progress) {
		if first := p.Move.String() != last.Move.String(); first && isBehind(move, p) {
			note("%s: first finishing the policy's move (%s)", move, p.Move)
		} else if first && p.Running && m.bar == nil {
			note("%s: %s to move", p.Move, amount(p.TotalKeys-p.Keys, p.TotalBytes-p.Bytes))
		}
		last = p
		m.move(p)
	}
	report, err := s.Rebalance(ctx, move, o)
	m.close()
	switch {
	case err != nil && isBehind(move, last): // resume would finish only the policy's
		return fmt.Errorf("%w\n%s has not begun, since the policy's move (%s) came first: run the same command again", err, move, last.Move)
	case err != nil && last.Move.Kind != "":
		return fmt.Errorf("%w\nthe move keeps its progress, last seen at %s\n%s", err, termfmt.Percent(last.Bytes, last.TotalBytes), howToGoOn(location))
	case errors.Is(err, rebalance.ErrUnfinished):
		return fmt.Errorf("%w\n%s", err, howToGoOn(location))
	case err != nil:
		return err
	}
	return result(a, report, func(p *page) {
		if last.Move.Kind == "" || isBehind(move, last) {
			p.line("%s: nothing to do", move)
		} else {
			p.line("%s: moved %s in %s", last.Move, amount(report.Keys, report.Bytes), termfmt.Duration(time.Since(start)))
		}
		p.oversized(report.Oversized)
	})
}

func (a *app) startMove(ctx context.Context, location string, move rebalance.Move, o *rebalance.Options) error {
	client, err := a.client(location)
	if err != nil {
		return err
	}
	run, err := client.Start(ctx, move, o)
	if err != nil {
		return err
	}
	return result(a, run, func(p *page) {
		if run.Done {
			p.line("%s: nothing to do", move)
			p.oversized(run.Report.Oversized)
			return
		}
		if isBehind(move, run.Progress) {
			p.line("%s: begins after the policy's move (%s), unless that is stopped or the service ends", move, run.Progress.Move)
		}
		p.line("%s: started; follow it with: ringshard status %s", run.Progress.Move, shellWord(location))
		p.line("or wait for its end with: ringshard wait %s", shellWord(location))
	})
}

func (a *app) printPlan(ctx context.Context, s managed, move rebalance.Move, o *rebalance.Options) error {
	plan, err := s.Plan(ctx, move, o)
	if err != nil {
		return err
	}
	return result(a, plan, func(p *page) {
		var all int64
		for _, b := range plan.After {
			all += b.Keys
		}
		p.line("%s would move %s, %s of the keys", plan.Move, amount(plan.Keys, plan.Bytes), termfmt.Percent(plan.Keys, all))
		if r := plan.Resize; r != nil {
			p.line("resize to %d would move %s, %s", move.Buckets, amount(r.Keys, r.Bytes), termfmt.Percent(r.Keys, all))
		}
		rows := [][]string{{"from", "to", "keys", "size", ""}}
		for _, t := range plan.Transfers {
			rows = append(rows, []string{fmt.Sprint(t.From), fmt.Sprint(t.To), humanize.Comma(t.Keys), termfmt.Bytes(t.Bytes), ""})
		}
		if len(rows) > 1 {
			p.table(rows)
		}
		p.line("afterwards:")
		p.buckets(plan.After, noRemark)
		p.oversized(plan.Oversized)
		for _, space := range plan.Space {
			free := "an unknown amount"
			if space.Free >= 0 {
				free = termfmt.Bytes(space.Free)
			}
			p.line("needs about %s at %s, which has %s free", termfmt.Bytes(space.Needed), space.Location, free)
		}
	})
}

// steer changes the move that runs in a service.
func (a *app) steer(location, done string, change func(adminclient.Client) (adminwire.Applied, error)) error {
	client, err := a.client(location)
	if err != nil {
		return err
	}
	applied, err := change(client)
	if err != nil {
		return err
	}
	if !applied.Running {
		done = "no move is running"
	}
	return result(a, applied, func(p *page) { p.line("%s", done) })
}

func (a *app) throttle() *cobra.Command {
	return verb("throttle URL RATE", "Change the rate of a service's running move", "A rate of 0 lifts the limit.",
		"ringshard throttle http://localhost:8080/admin 10MB",
		func(ctx context.Context, args []string) error {
			var rate size
			if err := rate.Set(args[1]); err != nil {
				return usageError{err}
			}
			return a.steer(args[0], "the move now has "+limit(int64(rate)), func(c adminclient.Client) (adminwire.Applied, error) { return c.Throttle(ctx, int64(rate)) })
		})
}

func limit(rate int64) string {
	if rate == 0 {
		return "no limit"
	}
	return "a limit of " + termfmt.Bytes(rate) + "/s"
}

func (a *app) stop() *cobra.Command {
	return verb("stop URL", "Stop a service's running move", "It keeps its progress, for resume or abort.", "ringshard stop http://localhost:8080/admin",
		func(ctx context.Context, args []string) error {
			return a.steer(args[0], "stopped; resume or abort it later", func(c adminclient.Client) (adminwire.Applied, error) { return c.Stop(ctx) })
		})
}
