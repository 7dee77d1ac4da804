package archive

import (
	"context"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
)

// A state is what a shipper's loops know of the archive, and ask of each other.
type state struct {
	connected bool
	checked   time.Time // when the archive was last seen to hold what this state says
	head      head
	base      *archivefile.Base // the newest, or nil if there is none that can be used
	gaps      int64
	// reach is the count of frames that a base and the log are known to have led to, before any gap.
	reach uint64
	// expected is what the archive is known to hold, and noted what the manifest is known to say of that.
	expected, noted expectation
	// asked counts the requests for a look at the archive, and answered those that have had one.
	asked, answered int

	// logErr and baseErr are why the last try failed, if it did. failures counts the failed
	// tries of both, and advances all that was stored or read.
	logErr, baseErr    error
	failures, advances int
	foreign            bool // shipping has stopped for good

	renewing int  // callers who allow an archive that is away to be made anew
	clearing int  // above zero while room is being made in a full archive
	cleared  int  // how often that has been tried
	hurried  int  // callers who wait for the log
	holds    int  // callers who forbid bases and pruning
	basing   bool // a base has been cut, and is on its way
	// changes counts those to the buckets that bypass the journal, and based those in the newest base.
	changes, based int
}

// whole reports whether a base and the log lead to the head.
func (st *state) whole() bool {
	return st.connected && st.head.sound && st.base != nil && st.base.Mark.Frames >= st.head.Unbroken
}

// needsBase reports whether only a new base can make a restore give what the store holds.
func (st *state) needsBase() bool { return !st.whole() || st.changes != st.based }

// has reports whether the log has come to a count of frames.
func (st *state) has(frames uint64) bool {
	return st.connected && st.head.sound && st.head.To.Frames >= frames
}

// A monitor guards a state, and lets callers wait for it to change.
type monitor struct {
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
	st, _ := m.watch()
	return st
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
