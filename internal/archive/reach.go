package archive

// The manifest notes how far the archive reaches: the last segment to which a base and the log
// were known to lead. Each checkpoint brings that note up to date, and so does this file.
//
// A spool file is removed only once the note covers it. So whatever passes for the archive after
// a crash, the spool and the journal hold all that it lacks.

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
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

// A notary saves the archive's reach in the manifest, and then lets the spool's files go.
type notary struct {
	monitor *monitor
	spool   *spool
	save    func(context.Context) error

	saving sync.Mutex
}

// due reports whether the note cannot wait for a checkpoint: it lacks a base, or files wait for it.
func (n *notary) due(st *state) bool {
	want, have := st.expected, st.noted
	return want.fresh != have.fresh || want.reach.Base != have.reach.Base || n.spool.keepsAny(want.reach.Frames)
}

// note saves the reach, and reports whether it could. A failure costs only the room of the
// files. On a full disk they go all the same, since they may be what fills it.
func (n *notary) note(ctx context.Context) bool {
	n.saving.Lock()
	defer n.saving.Unlock()
	st := n.monitor.now()
	var err error
	if st.expected != st.noted {
		err = n.save(ctx)
	}
	if err == nil || errors.Is(err, backend.ErrNoSpace) {
		n.spool.release(st.expected.reach.Frames)
	}
	if err == nil {
		n.monitor.update(func(now *state) { now.noted = st.expected })
	}
	return err == nil
}

func (n *notary) noteIfDue(ctx context.Context) {
	if st := n.monitor.now(); n.due(&st) {
		n.note(ctx)
	}
}

func (n *notary) run(ctx context.Context) {
	for ctx.Err() == nil {
		if _, err := n.monitor.until(ctx, n.due); err != nil {
			return
		}
		rest := noteEvery
		if !n.note(ctx) {
			rest = maxRetry
		}
		n.monitor.pause(ctx, rest, func(*state) bool { return false })
	}
}
