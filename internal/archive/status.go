package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// inspectPatience is how long Inspect waits for the archive.
const inspectPatience = 5 * time.Second

// Status is how far an archive is behind its store.
type Status struct {
	Backlog       int64
	Lag           time.Duration
	Shipped, Base time.Time
	Gaps          int64
	Err           error
}

// status returns what the reach alone tells.
func (e expectation) status(line timeline.Timeline) Status {
	return Status{Shipped: readingAt(line, e.reach.Time), Base: readingAt(line, e.reach.Base)}
}

// Status does no I/O.
func (s *Shipper) Status() Status { return s.status() }

func (e *env) status() Status {
	st, pending, now := e.monitor.now(), e.spool.Pending(), e.log.Stamp()
	status := st.expected.status(now.Timeline)
	status.Backlog, status.Gaps, status.Err = pending.Size, st.gaps, cmp.Or(st.logErr, st.baseErr)
	if st.connected {
		status.Shipped, status.Base = readingAt(now.Timeline, st.head.Time), time.Time{}
	}
	if st.base != nil {
		status.Base = readingAt(now.Timeline, st.base.Time)
	}
	oldest := pending.Oldest
	dropped := st.has(0) && pending.From > st.head.To.Frames
	if dropped {
		oldest = st.head.Time
	}
	if oldest != 0 {
		status.Lag = time.Duration(max(0, now.Time-oldest))
	}
	switch {
	case status.Err != nil:
	case dropped || !st.whole():
		status.Err = errNoBase
	case status.Lag > stallPatience:
		status.Err = fmt.Errorf("the archive is slow or does not answer: a write has waited for %v", status.Lag.Round(time.Second))
	}
	return status
}

// Inspect returns the status of the archive of a store that nobody writes to. It goes by the
// manifest, the spool's files in home, which may be nil, and a look at the archive's end.
func Inspect(ctx context.Context, m *manifest.Manifest, home disk.Folder, now time.Time) Status {
	ctx, cancel := context.WithTimeout(ctx, inspectPatience)
	defer cancel()
	expected := expectationOf(m.Archive)
	st, clock, err := inspect(ctx, m, expected)
	line := timeline.Newer(clock, timeline.Resume(m.Archive.Time, m.Archive.Clock)).Timeline
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w: the archive does not answer", backend.ErrUnavailable)
	}
	st.expected = expected
	st.learn()
	status := st.expected.status(line)
	if err == nil && (!st.whole() || m.Archive.Stale) {
		err = errNoBase
	}
	if err == nil && !st.has(m.Archive.Mark.Frames) {
		err = errors.New("the archive lacks the store's last writes: open the store for writing, and it ships them")
	}
	files, unlisted := changelog.SpoolFiles(home)
	for _, f := range files {
		if f.To > st.expected.reach.Frames {
			status.Backlog += f.Size
			status.Lag = max(status.Lag, now.Sub(readingAt(line, f.Oldest)))
		}
	}
	status.Err = cmp.Or(err, unlisted)
	return status
}

func inspect(ctx context.Context, m *manifest.Manifest, expected expectation) (state, timeline.Clock, error) {
	storage, _, err := Open(m.Archive.Location)
	if err != nil {
		return state{}, timeline.Clock{}, err
	}
	defer storage.Close()
	// The segments before the reach are left unlisted, since they can be many.
	end, err := catalog{storage}.findEnd(ctx, m.Shape.ID, expected.reach.Segment)
	if err == nil && !end.head.sound {
		end, err = catalog{storage}.findEnd(ctx, m.Shape.ID, 0)
	}
	if err == nil {
		err = expected.check(end, m.Archive.Clock)
	}
	st := state{connected: err == nil, head: end.head, base: end.base}
	if err == nil && end.base != nil {
		err = catalog{storage}.unusablePiece(ctx, end.base)
	}
	return st, end.clock, err
}
