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
// Whoever calls its methods holds its lock.
type appender struct {
	ctxmutex.Mutex
	journal journal.Journal // nil once it is closed
	tap     Tap             // may be nil
	frame   []byte

	// unsynced is set while the journal ends in frames that are not durable.
	unsynced bool
	// held has those frames, if there is a tap. They are of the active epoch, so they are smaller than its table.
	held [][]byte
	// overdue fires when they should be synced.
	overdue   *time.Timer
	syncDelay time.Duration
}

func newAppender(log journal.Journal, tap Tap) *appender {
	a := &appender{Mutex: ctxmutex.New(), journal: log, tap: tap, overdue: time.NewTimer(time.Hour), syncDelay: shortestSyncDelay}
	a.overdue.Stop()
	return a
}

// append writes ops as one frame. Unless sync is set, the journal must be a [journal.Lazy].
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
	a.synced()
	if a.tap != nil {
		a.tap.Appended(frame)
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
	a.synced()
	return nil
}

// synced follows a sync of the journal.
func (a *appender) synced() {
	if !a.unsynced {
		return
	}
	a.overdue.Stop()
	for _, frame := range a.held {
		a.tap.Appended(frame)
	}
	a.unsynced, a.held = false, nil
}
