package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/rebalance"
)

// A waited is the result of wait. It has no move if there was none.
type waited struct {
	Move *rebalance.Move `json:"move"`
}

func (a *app) wait() *cobra.Command {
	var timeout timeLimit
	c := verb("wait STORE", "Wait until a service's current move ends",
		`The move may be an operator's, the service's own or its policy's. The exit status is 0 if
it has finished or there is none, 3 if it has met damage, and 1 if it was stopped or
aborted, has failed, or outlasts --timeout. Ctrl-C leaves it running.`,
		"ringshard resize http://localhost:8080/admin 12 --detach\nringshard wait http://localhost:8080/admin --timeout 2h",
		func(ctx context.Context, args []string) error {
			if limit := time.Duration(timeout.timeToLive); limit > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, limit)
				defer cancel()
			}
			return a.manage(ctx, args[0], reading, func(s managed) error { return a.waitFor(ctx, s, args[0]) })
		})
	c.Flags().Var(&timeout, "timeout", "give up after this `time`, such as 30m")
	return c
}

func (a *app) waitFor(ctx context.Context, s managed, location string) error {
	var last *rebalance.Progress
	m := newMeter("")
	err := awaitMove(ctx, s, func(p rebalance.Progress) {
		if m.what = p.Move.String(); last == nil && p.Running && m.bar == nil {
			note("%s: %s, %s", p.Move, termfmt.Percent(p.Bytes, p.TotalBytes), moveDetail(p))
		}
		last = &p
		m.move(p)
	})
	m.close()
	switch {
	case last == nil && err == nil:
		return result(a, waited{}, func(p *page) { p.line("no move is running") })
	case last == nil:
		return err
	case err == nil:
		return result(a, waited{&last.Move}, func(p *page) { p.line("%s: finished", last.Move) })
	case ctx.Err() != nil:
		err = errors.New("stopped waiting, and the move goes on")
	default:
		err = withWayOn(ctx, err, s, location)
	}
	return fmt.Errorf("%s, last seen at %s: %w", last.Move, termfmt.Percent(last.Bytes, last.TotalBytes), err)
}

// awaitMove is the client's Wait. In a store that this process could open, no move is running.
func awaitMove(ctx context.Context, s managed, progress func(rebalance.Progress)) error {
	if client, ok := s.(adminclient.Client); ok {
		return client.Wait(ctx, progress)
	}
	stats, err := s.Stats(ctx)
	if err != nil || stats.Move == nil {
		return err
	}
	progress(*stats.Move)
	return adminclient.ErrNotRunning
}

// withWayOn adds how to resume or abort the move, if that is left to do.
func withWayOn(ctx context.Context, err error, s managed, location string) error {
	if stats, failure := s.Stats(ctx); failure == nil && stats.Move != nil && !stats.Move.Running {
		return fmt.Errorf("%w\n%s", err, howToGoOn(location))
	}
	return err
}
