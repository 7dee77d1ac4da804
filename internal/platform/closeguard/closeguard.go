// Package closeguard lets a backend's calls run beside its Close, and turns the
// panics and memory faults of an engine that reads a damaged file into errors.
package closeguard

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A Guard admits calls until it is closed. The zero value is open.
type Guard struct {
	mu     sync.RWMutex
	closed bool
}

// Do runs call unless the guard is closed or ctx is done.
func (g *Guard) Do(ctx context.Context, call func() error) error {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.closed {
		return backend.ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return Faults(call)
}

// Close waits for the running calls and then, the first time, runs release.
func (g *Guard) Close(release func() error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil
	}
	g.closed = true
	return Faults(release)
}

// Faults runs call, and returns its panic or memory fault as backend.ErrCorrupt,
// unless it panicked with the system's refusal of a call.
func Faults(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if refusal, ok := cause.(error); ok && disk.IsRefusal(refusal) {
			err = disk.Unflatten(refusal)
		} else if cause != nil {
			err = fmt.Errorf("%w: the engine cannot read its own files: %v", backend.ErrCorrupt, cause)
		}
	}()
	return call()
}
