// Package ctxmutex is a first-come, first-served mutex whose wait can be cancelled.
package ctxmutex

import "context"

// A Mutex is held by one goroutine at a time.
type Mutex chan struct{}

// New returns an unlocked mutex.
func New() Mutex { return make(Mutex, 1) }

// Lock waits until the mutex is free or ctx is done.
func (m Mutex) Lock(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// TryLock takes the mutex if it is free, and reports whether it was.
func (m Mutex) TryLock() bool {
	select {
	case m <- struct{}{}:
		return true
	default:
		return false
	}
}

// Unlock frees the mutex.
func (m Mutex) Unlock() { <-m }
