package archive

// The manifest notes how far the archive reaches: the last segment to which a base and the log
// were known to lead. Each checkpoint brings that note up to date, and so does this file.
//
// A spool file is removed only once the note covers it. So whatever passes for the archive after
// a crash, the spool and the journal hold all that it lacks.

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// noteEvery spaces the saves of the manifest while a long spool is shipped.
const noteEvery = time.Second

// learn makes the head the archive's reach, if it can be restored.
func (st *state) learn() {
	if st.whole() {
		st.expected = expectation{
			reach: manifest.Reach{Segment: st.head.number, Frames: st.head.To.Frames, Time: st.head.Time, Base: st.base.Time},
		}
	}
}

// A notary keeps the manifest's Archive up to date, and lets the spool's files go once that covers them.
type notary struct {
	*env
	shapes *shapeQueue
	tags   []uint64 // the writer's
	source Source   // set when the store runs

	noting     sync.Mutex   // held while the reach is saved
	clockNoted atomic.Int64 // the last time that went to the manifest
}

func newNotary(e *env, shapes *shapeQueue, tags []uint64) *notary {
	n := &notary{env: e, shapes: shapes, tags: tags}
	n.clockNoted.Store(cmp.Or(e.config.Archive.Time, time.Now().UnixNano()))
	return n
}

// describe is [Shipper.Note].
func (n *notary) describe(record *manifest.Archive) {
	st := n.monitor.now()
	record.Tags = n.tags[max(0, slices.Index(n.tags, st.head.Tag)):]
	record.Stale, record.Fresh, record.Reach = st.stale(), st.expected.fresh, st.expected.reach
	record.Shapes = n.shapes.encode()
	if record.Shapes != nil { // their times must not be given out again
		n.describeClock(record)
	}
}

func (n *notary) describeClock(record *manifest.Archive) {
	clock := n.log.Clock()
	record.Time, record.Clock = clock.Last, clock.Timeline
	n.clockNoted.Store(clock.Last)
}

func (n *notary) save(ctx context.Context) error { return n.source.Amend(ctx, n.describe) }

// noteIdleTime saves the clock of a store that closes long after its last checkpoint.
// The next opening would take that time for a pause, which does not count toward Retain.
func (n *notary) noteIdleTime(ctx context.Context) {
	if n.log.Stamp().Time-n.clockNoted.Load() >= timeline.MinPause {
		_ = n.source.Amend(ctx, n.describeClock) // without it, pruning only comes later
	}
}

// due reports whether the note cannot wait for a checkpoint: it lacks a base, or files wait for it.
func (n *notary) due(st *state) bool {
	want, have := st.expected, st.noted
	return want.fresh != have.fresh || want.reach.Base != have.reach.Base || n.spool.CanRelease(want.reach.Frames)
}

// noteReach saves the reach, and reports whether it could. A failure costs only the room of the
// files. On a full disk they go all the same, since they may be what fills it.
func (n *notary) noteReach(ctx context.Context) bool {
	n.noting.Lock()
	defer n.noting.Unlock()
	st := n.monitor.now()
	var err error
	if st.expected != st.noted {
		err = n.save(ctx)
	}
	if err == nil || errors.Is(err, backend.ErrNoSpace) {
		n.spool.Release(st.expected.reach.Frames)
	}
	if err == nil {
		n.monitor.update(func(now *state) { now.noted = st.expected })
	}
	return err == nil
}

func (n *notary) noteReachIfDue(ctx context.Context) {
	if st := n.monitor.now(); n.due(&st) {
		n.noteReach(ctx)
	}
}

func (n *notary) run(ctx context.Context) {
	for ctx.Err() == nil {
		if _, err := n.monitor.until(ctx, n.due); err != nil {
			return
		}
		if n.noteReach(ctx) {
			sleep(ctx, noteEvery)
		} else {
			sleep(ctx, maxRetry)
		}
	}
}
