package write

import (
	"bytes"
	"context"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
)

// Frames that nobody has asked to sync are synced after a delay, since the tap and its readers wait
// for that. Writers wait for a sync too, so the delay is a multiple of what the last one took.
const (
	shortestSyncDelay = 100 * time.Millisecond
	longestSyncDelay  = time.Second
	syncDelayFactor   = 20
)

// An appender writes frames to the journal, and shows the tap those that are durable.
// The methods with, lend and close take its lock, and the others need it.
type appender struct {
	lock    ctxmutex.Mutex
	journal journal.Journal // nil once it is closed
	tap     Tap             // may be nil
	frame   []byte

	// unsynced is set while the journal ends in frames that are not durable.
	unsynced bool
	// held has the frames that a tap has yet to get. They are of the active epoch, so they are smaller than its table.
	held [][]byte
	// overdue fires when the unsynced frames should be synced.
	overdue   *time.Timer
	syncDelay time.Duration
}

func newAppender(log journal.Journal, tap Tap) *appender {
	a := &appender{lock: ctxmutex.New(), journal: log, tap: tap, overdue: time.NewTimer(time.Hour), syncDelay: shortestSyncDelay}
	a.overdue.Stop()
	return a
}

// with runs work under the lock.
func (a *appender) with(ctx context.Context, work func() error) error {
	if err := a.lock.Lock(ctx); err != nil {
		return err
	}
	defer a.lock.Unlock()
	return work()
}

// lend runs use under the lock, unless the journal is closed.
func (a *appender) lend(ctx context.Context, use func(journal.Journal) error) error {
	return a.with(ctx, func() error {
		if a.journal == nil {
			return backend.ErrClosed
		}
		return use(a.journal)
	})
}

func (a *appender) close(idle bool) error {
	return a.lend(context.Background(), func(j journal.Journal) error {
		a.journal = nil
		return j.Close(idle)
	})
}

// append writes ops as one frame. Unless sync is set, the journal must be a [journal.Lazy].
// If it succeeds, the caller must call deliver before the next.
func (a *appender) append(ops []backend.Op, sync bool) error {
	if a.journal == nil {
		return backend.ErrClosed
	}
	frame := record.AppendOps(a.frame[:0], ops)
	if a.frame = frame; cap(frame) > 4<<20 {
		a.frame = nil
	}
	if !sync {
		return a.appendUnsynced(frame)
	}
	// No writer's context may cancel what the others are waiting for.
	if err := a.journal.Append(context.Background(), frame); err != nil {
		return err
	}
	a.unsynced = false
	if a.tap != nil {
		a.held = append(a.held, frame)
	}
	return nil
}

func (a *appender) appendUnsynced(frame []byte) error {
	if err := a.journal.(journal.Lazy).AppendUnsynced(frame); err != nil {
		return err
	}
	if a.tap != nil {
		a.held = append(a.held, bytes.Clone(frame))
	}
	if !a.unsynced {
		a.unsynced = true
		a.overdue.Reset(a.syncDelay)
	}
	return nil
}

// sync makes all frames durable.
func (a *appender) sync() error {
	if !a.unsynced {
		return nil
	}
	if a.journal == nil {
		return backend.ErrClosed
	}
	began := time.Now()
	if err := a.journal.(journal.Lazy).Sync(); err != nil {
		return err
	}
	a.syncDelay = min(max(time.Since(began)*syncDelayFactor, shortestSyncDelay), longestSyncDelay)
	a.unsynced = false
	a.deliver()
	return nil
}

// deliver gives the tap the frames that are held for it, if they are durable.
func (a *appender) deliver() {
	if a.unsynced {
		return
	}
	for _, frame := range a.held {
		a.tap.Appended(frame)
	}
	a.held = nil
}
