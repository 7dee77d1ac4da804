package archive

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
)

// A state is what a shipper's parts know of the archive, and ask of each other.
type state struct {
	// What the archive holds.
	connected bool
	head      head
	base      *archivefile.Base // the newest, or nil if there is none that can be used
	gaps      int64
	beforeGap uint64      // the count of frames that a base and the log are known to have led to
	expected  expectation // what it must hold from now on
	noted     expectation // what the manifest is known to say of that
	looked    time.Time   // when it was last seen to hold all this; zero asks for a new look

	// How the work goes.
	logErr, baseErr error // why the last try failed, if it did
	failures        int   // counts the failed tries of both
	advances        int   // counts all that was stored, read or removed
	basing          bool  // a base has been cut, or pruning is under way
	cramped         bool  // the log waits for a base, which would soon find no room
	clearing        bool  // room is being made in a full archive
	clearings       int   // counts the times that this has ended
	diverged        bool  // the archive has another history, so shipping has stopped for good
	upkeepEnded     bool
	closed          bool

	// What callers want.
	looksAsked, looksAnswered int // count the requests for a look at the archive
	hurrying                  int // callers who wait for the log
	renewing                  int // callers who allow an archive that is away to be made anew
	holds                     int // callers who forbid bases and pruning
	rebuilds                  int // those among them who need every frame, to rebuild a bucket
	bypasses                  int // counts the changes to the buckets that the journal has not seen
	bypassesInBase            int // is that count as of the newest base
}

// whole reports whether a base and the log lead to the head.
func (st *state) whole() bool {
	return st.connected && st.head.sound && st.base != nil && st.base.Mark.Frames >= st.head.Unbroken
}

// stale reports whether the buckets have changed since the newest base in a way that the log does not show.
func (st *state) stale() bool { return st.bypasses != st.bypassesInBase }

// needsBase reports whether only a new base can make a restore give what the store holds.
func (st *state) needsBase() bool { return !st.whole() || st.stale() }

// has reports whether the log has come to a count of frames.
func (st *state) has(frames uint64) bool {
	return st.connected && st.head.sound && st.head.To.Frames >= frames
}

// A monitor guards a state, and lets callers wait for it to change.
type monitor struct {
	location string
	logger   *slog.Logger
	// nudge wakes the sender when it has other work than a new frame.
	nudge chan struct{}

	mu      sync.Mutex
	state   state
	changed chan struct{}
}

func (m *monitor) update(change func(*state)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.state)
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

// watch returns the state, and a channel that is closed at its next change.
func (m *monitor) watch() (state, <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.changed == nil {
		m.changed = make(chan struct{})
	}
	return m.state, m.changed
}

func (m *monitor) now() state {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state
}

// advanced notes that the archive has done something, so that nobody takes it for stalled.
func (m *monitor) advanced() { m.update(func(st *state) { st.advances++ }) }

// during adds one to a count of the state until the function that it returns is called.
func (m *monitor) during(count func(*state) *int) (end func()) {
	m.update(func(st *state) { *count(st)++ })
	return sync.OnceFunc(func() { m.update(func(st *state) { *count(st)-- }) })
}

// hold keeps pieces from being pruned, and bases from being begun, until release is called.
func (m *monitor) hold() (release func()) {
	return m.during(func(st *state) *int { return &st.holds })
}

// noteEnd keeps the result of a try in one of a state's errors, and logs the start and the end of a run of failures.
func (m *monitor) noteEnd(st *state, last *error, err error, job string) {
	err = adviseIfFull(err)
	switch {
	case err != nil && (*last == nil || errors.Is(err, errDiverged)):
		m.logger.Error("ringshard: "+job+" failed", "error", err)
	case err == nil && *last != nil:
		m.logger.Info("ringshard: " + job + " works again")
	}
	*last = err
	if err != nil {
		st.failures++
	}
}

// until waits for a state that satisfies done.
func (m *monitor) until(ctx context.Context, done func(*state) bool) (state, error) {
	for {
		st, changed := m.watch()
		if done(&st) {
			return st, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return st, ctx.Err()
		}
	}
}

// pause waits for a time, or until a state satisfies cut.
func (m *monitor) pause(ctx context.Context, d time.Duration, cut func(*state) bool) {
	ctx, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	_, _ = m.until(ctx, cut) // either end is as good
}

// sleep waits for a time, or until ctx is done.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
