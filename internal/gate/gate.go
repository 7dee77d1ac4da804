// Package gate is a first-come, first-served lock whose wait can be cancelled.
package gate

import "context"

// A Gate lets one goroutine in at a time.
type Gate chan struct{}

// New returns an open gate.
func New() Gate { return make(Gate, 1) }

// Enter waits until the gate is free or ctx is done.
func (g Gate) Enter(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case g <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Leave frees the gate.
func (g Gate) Leave() { <-g }
