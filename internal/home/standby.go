package home

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

const (
	folderPoll = 100 * time.Millisecond
	serverPoll = 250 * time.Millisecond
	// reminderPeriod is how often a standby repeats that a server is still unavailable.
	reminderPeriod = time.Minute
)

// errWaiting marks the error of a standby whose context has ended.
var errWaiting = errors.New("while standing by")

// StandBy calls open until it fails for some other reason than that the store has an
// owner or that a server is unavailable. It tells the logger, which may be nil, why it
// waits. If the context ends first, the error wraps both the context's and that reason.
func StandBy(ctx context.Context, logger *slog.Logger, store string, open func() error) error {
	poll := folderPoll
	if locator.IsURL(store) {
		poll = serverPoll
	}
	log := waitLog{logger: logger, store: store}
	var reason error
	for {
		began := time.Now()
		err := open()
		waits := errors.Is(err, backend.ErrLocked) || errors.Is(err, backend.ErrUnavailable) || errors.Is(err, backend.ErrNotOwner)
		interrupted := ctx.Err() != nil && errors.Is(err, ctx.Err())
		// The wait for the home may be part of a wait for the whole store, which may know more.
		if (!waits && !interrupted) || (errors.Is(err, errWaiting) && reason == nil) {
			return err
		}
		// A try that was cut short at once has learned nothing about the server.
		if !interrupted || reason == nil || (waits && time.Since(began) > time.Second) {
			if reason = err; waits {
				log.note(reason)
			}
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w %w: %w", ctx.Err(), errWaiting, reason)
		case <-time.After(poll):
		}
	}
}

// A waitLog logs each kind of reason when it begins, and not at every try.
type waitLog struct {
	logger *slog.Logger
	store  string
	owned  bool      // the last reason was that the store has an owner
	warned time.Time // zero unless the last reason was a server
}

func (l *waitLog) note(reason error) {
	owned := errors.Is(reason, backend.ErrLocked) || errors.Is(reason, backend.ErrNotOwner)
	switch {
	case l.logger == nil:
	case owned && !l.owned:
		l.logger.Info("ringshard: standing by while the store has another owner", "store", l.store, "reason", reason)
		l.warned = time.Time{}
	case !owned && time.Since(l.warned) >= reminderPeriod:
		l.logger.Warn("ringshard: standing by until a server answers", "store", l.store, "error", reason)
		l.warned = time.Now()
	}
	l.owned = owned
}
