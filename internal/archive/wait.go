package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
)

const (
	// A caller gives up on the archive after maxTries failures with nothing stored meanwhile.
	// One that has no context of its own also does after stallPatience.
	maxTries      = 3
	stallPatience = 10 * time.Second
)

var (
	errNoBase  = errors.New("the archive cannot restore the newest writes until its next base is complete")
	errStalled = fmt.Errorf("%w: the archive has not answered for %v", backend.ErrUnavailable, stallPatience)
)

func (m *monitor) wakeSender() {
	select {
	case m.nudge <- struct{}{}:
	default:
	}
}

// hurry has frames shipped as they come, until end is called.
func (m *monitor) hurry() (end func()) {
	defer m.wakeSender()
	return m.during(func(st *state) *int { return &st.hurrying })
}

// distrust makes the next look a real one, even at an archive that was seen a moment ago.
func (m *monitor) distrust() { m.update(func(st *state) { st.looked = time.Time{} }) }

// wait hurries the log until the archive has been seen to be there, and wanted is satisfied.
// It gives up after some failed tries in a row, unless room is being made for them.
func (m *monitor) wait(ctx context.Context, tries int, wanted func(*state) bool) error {
	var look int
	m.update(func(st *state) {
		st.looksAsked++
		look = st.looksAsked
	})
	defer m.hurry()()
	first := m.now()
	last := first
	done := func(st *state) bool { return !st.diverged && st.looksAnswered >= look && wanted(st) }
	failed := func(st *state) bool {
		// The upkeep makes the room. It waits with fewer tries, and must not wait for itself.
		roomMayCome := tries >= maxTries && !st.upkeepEnded && st.mayGetRoom(first.clearings)
		// What has advanced since may be the room for which those tries failed.
		stuck := st.failures >= last.failures+tries && st.advances == last.advances
		return st.diverged || (stuck && !roomMayCome)
	}
	for {
		st, err := m.until(ctx, func(st *state) bool {
			return st.closed || done(st) || failed(st) || st.advances != last.advances
		})
		switch failure := cmp.Or(st.logErr, st.baseErr); {
		case err != nil, done(&st):
			return err
		case st.closed:
			return backend.ErrClosed
		case failure != nil && failed(&st):
			return fmt.Errorf("the archive %s: %w", m.location, failure)
		case st.baseErr != nil && st.logErr == nil: // a base that fails late has stored something each time
			st.failures = last.failures
		}
		last = st
	}
}

// confirm has the sender take a real look, and fails unless the store's own archive is there.
// It fails for a former owner too.
func (m *monitor) confirm(ctx context.Context) error {
	m.distrust()
	return m.wait(ctx, 2, func(st *state) bool { return st.connected })
}

// waitWhileAlive is wait with a real look, that also gives up on an archive that stalls.
func (m *monitor) waitWhileAlive(ctx context.Context, wanted func(*state) bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var watchdog sync.WaitGroup
	defer watchdog.Wait()
	defer cancel(nil)
	watchdog.Go(func() {
		for ctx.Err() == nil {
			last := m.now().advances
			m.pause(ctx, stallPatience, func(st *state) bool { return st.advances != last })
			if m.now().advances == last {
				cancel(errStalled)
			}
		}
	})
	m.distrust()
	err := m.wait(ctx, maxTries, wanted)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
