package adminclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// Stats costs a store more than a look at a run does, so it is asked for less often.
const statsEvery = 250 * time.Millisecond

// How a move ends, other than well or by a failure.
var (
	ErrAborted    = errors.New("the move was aborted")
	ErrNotRunning = errors.New("the move is unfinished, and is not running")
)

// Wait returns when the service's current move ends, whoever has started it, and reports
// its progress meanwhile. With no move it returns at once, and reports none. The error is
// nil only if the move has reached its layout. Cancelling ctx leaves the move running.
func (c Client) Wait(ctx context.Context, progress func(rebalance.Progress)) error {
	for preparing := false; ; preparing = true {
		stats, err := c.Stats(ctx)
		if err != nil {
			return err
		}
		run, err := c.run(ctx, 0)
		switch {
		case err != nil:
			return err
		case run.Number > 0 && !run.Done:
			_, err := c.follow(ctx, run, progress)
			return err
		case stats.Move != nil:
			return c.watch(ctx, stats, progress)
		case run.Failure != nil && run.Progress.Move.Kind == rebalance.Rebuild && slices.ContainsFunc(stats.Buckets, isUnreadable):
			progress(run.Progress) // as unfinished as a move that has failed, though Stats lists none
			return run.Failure
		case preparing && policyIs(stats, rebalance.PolicyFailing):
			return fmt.Errorf("the policy's move could not begin: %s", stats.Policy.Reason)
		case !policyIs(stats, rebalance.PolicyMoving):
			return nil
		}
		time.Sleep(statsEvery) // a move reads the keys that will leave before it begins
	}
}

func isUnreadable(b rebalance.Bucket) bool { return b.Error != "" }

func policyIs(s store.Stats, state rebalance.PolicyState) bool {
	return s.Policy != nil && s.Policy.State == state
}

// run returns a run that the handler has started, or with 0 the last. That is zero if there is none.
func (c Client) run(ctx context.Context, number int) (adminwire.Run, error) {
	ctx, cancel := context.WithTimeout(ctx, quick)
	defer cancel()
	run, err := call[adminwire.Run](ctx, c, http.MethodGet, fmt.Sprint("move?number=", number), nil)
	if errors.Is(err, adminwire.ErrNoRun) {
		err = nil
	}
	return run, err
}

func lostSight(err error) error {
	return fmt.Errorf("lost sight of the move, which may still be running; see status: %w", err)
}

// follow reports a run's progress until it is done.
func (c Client) follow(ctx context.Context, run adminwire.Run, progress func(rebalance.Progress)) (report rebalance.Report, err error) {
	for number := run.Number; run.Number == number; {
		if progress != nil {
			progress(run.Progress)
		}
		if run.Done {
			return run.Report, run.Failure.Err()
		}
		time.Sleep(pollEvery)
		if run, err = c.run(ctx, number); err != nil {
			return report, lostSight(err)
		}
	}
	return report, errors.New("someone else has started another move since, or the service has restarted; see status")
}

// watch follows a move that the handler has not started, and of which only Stats tells.
func (c Client) watch(ctx context.Context, first store.Stats, progress func(rebalance.Progress)) error {
	for last := first; ; {
		progress(*last.Move)
		time.Sleep(statsEvery)
		now, err := c.Stats(ctx)
		switch {
		case err != nil:
			return lostSight(err)
		case now.Move == nil || now.Move.Number != first.Move.Number || !sameMove(now.Move.Move, first.Move.Move):
			return judge(last, now)
		case isIdle(last) && isIdle(now): // one look could fall just before its first step
			progress(*now.Move)
			return c.whyIdle(ctx, first, now)
		}
		last = now
	}
}

func sameMove(a, b rebalance.Move) bool {
	return a.Kind == b.Kind && a.Buckets == b.Buckets && slices.Equal(a.IDs, b.IDs)
}

func isIdle(s store.Stats) bool {
	return !s.Move.Running && !policyIs(s, rebalance.PolicyMoving)
}

// judge says how a move has ended that was there at one look and gone at the next. Any
// number of moves and aborts can begin and end between the two.
func judge(before, after store.Stats) error {
	switch number := before.Move.Number; {
	case number == 0 && !reached(before, after): // an older service numbers no moves
		return fmt.Errorf("%w, or another has followed it: the store is not in its layout", ErrAborted)
	case number == 0 || before.Move.Move.Kind == rebalance.Abort:
		return nil
	case after.LastAborted == number:
		return ErrAborted
	case after.LastAborted > number+1: // the abort of a move takes the number after it
		return fmt.Errorf("%w, or a later one was; see status", ErrAborted)
	}
	return nil
}

// reached reports whether a store has the layout that its move was leading to.
func reached(during, after store.Stats) bool {
	target := slices.DeleteFunc(slices.Clone(during.Buckets), func(b rebalance.Bucket) bool { return b.Leaving })
	if after.Move != nil && after.Move.Move.Kind == rebalance.Abort {
		return false
	}
	return (after.Spread || during.Move.Move.Kind != rebalance.Spread) && slices.EqualFunc(target, after.Buckets, func(a, b rebalance.Bucket) bool {
		// Each new record is a label.
		return a.ID == b.ID && a.Location == b.Location && (a.Labels == b.Labels || after.Records)
	})
}

// whyIdle gives what is known of why a move is not running.
func (c Client) whyIdle(ctx context.Context, first, now store.Stats) error {
	run, err := c.run(ctx, 0)
	switch {
	case err != nil:
		return lostSight(err)
	case now.Damage > first.Damage:
		return fmt.Errorf("%w, and the store has been found %w; run verify", ErrNotRunning, store.ErrCorrupt)
	case policyIs(now, rebalance.PolicyFailing):
		return fmt.Errorf("%w: %s", ErrNotRunning, now.Policy.Reason)
	case run.Failure != nil && sameMove(run.Progress.Move, now.Move.Move):
		return fmt.Errorf("%w: %w", ErrNotRunning, run.Failure)
	}
	return fmt.Errorf("%w: it was stopped, or has failed; see the service's log", ErrNotRunning)
}
