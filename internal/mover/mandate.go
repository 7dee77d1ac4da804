package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
)

// A Mandate marks a request as a policy's. Any other is an operator's, and the policy yields
// to it: it begins nothing while an operator's call is under way, and its own unfinished move
// does not make the operator wait for the policy's rate, or get [rebalance.ErrUnfinished].
type Mandate struct {
	Policy rebalance.Policy
	// Seen is the manifest that the policy decided on. If the store has been
	// rearranged since, the request fails with [ErrOutdated].
	Seen *manifest.Manifest
	// Admit may refuse to begin or continue a move, given the room that it still needs.
	Admit func([]rebalance.Space) error
}

// checkTurn refuses a request that must give way to another, or was meant for an earlier state.
func (m *Mover) checkTurn(r Request, now *manifest.Manifest) error {
	outdated := r.only != 0 && r.only != now.Moves
	if r.Mandate != nil {
		outdated = Rearranged(r.Mandate.Seen, now) || (now.Move == nil && m.calls.operating())
	}
	if outdated {
		return ErrOutdated
	}
	return nil
}

// A policyAhead is the error of an operator's request that has a policy's unfinished move in its way.
type policyAhead struct{ move *manifest.Move }

func (e *policyAhead) Error() string {
	return fmt.Sprintf("%v (%s): it is the policy's, and the call would finish it first", rebalance.ErrUnfinished, e.move.Request)
}

func (*policyAhead) Unwrap() error { return rebalance.ErrUnfinished }

// behindPolicy returns why r cannot follow m's unfinished move, or else a policyAhead.
func behindPolicy(places *locator.Resolver, m *manifest.Manifest, r Request) error {
	after := m.Clone()
	after.Layout, after.Move = m.Move.To, nil
	if _, _, err := design(places, after, nil, m.Next, r); err != nil && !errors.Is(err, ErrOutdated) {
		return err
	}
	return &policyAhead{m.Move}
}

// overtake finishes a policy's move at the rate of the operator who waits behind it.
func (m *Mover) overtake(ctx context.Context, ahead *manifest.Move, r Request) error {
	_, err := m.attempt(ctx, Request{
		Move: rebalance.Move{Kind: rebalance.Resume}, only: ahead.Number,
		Options: rebalance.Options{Rate: cmp.Or(r.Rate, rebalance.Unlimited), Progress: r.Progress},
	})
	if err == nil || errors.Is(err, ErrOutdated) {
		return nil
	}
	if job := m.current.Load(); job != nil && job.move.Load().Number == ahead.Number {
		m.setRate(job, ahead.Options.Rate)
	}
	return fmt.Errorf("the policy's move (%s) must first be finished, or aborted: %w", ahead.Request, err)
}
