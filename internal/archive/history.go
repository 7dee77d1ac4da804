package archive

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// A History is a running store's archive, as the rebuild of a bucket reads it.
type History struct{ *env }

// History returns the archive's side of a rebuild.
func (s *Shipper) History() History { return History{s.env} }

// Hold keeps all that the archive and the spool have, and lets no base begin, until release is called.
func (h History) Hold() (release func()) {
	endHold := h.monitor.hold()
	endRebuild := h.monitor.during(func(st *state) *int { return &st.rebuilds })
	return func() {
		endRebuild()
		endHold()
	}
}

// Await returns once a base and the log hold all of an epoch that is frozen or dead. It fails
// if the archive does, or if it needs a base that is not on its way: making one takes a
// checkpoint, which the caller may be in.
func (h History) Await(ctx context.Context, epoch uint64) error {
	if err := h.tryLog(ctx, epoch); err != nil {
		return err
	}
	if st := h.monitor.now(); !st.whole() && (st.beforeGap == 0 || st.beforeGap < h.log.EndOf(epoch).Frames) {
		return fmt.Errorf("%w: the archive %s has a gap, or no sound base", backend.ErrUnavailable, h.config.Archive.Location)
	}
	return nil
}

// tryLog returns once the archive has all that it will get of an epoch. Only
// a reader can tell whether a gap comes before or after that epoch's end.
func (h History) tryLog(ctx context.Context, epoch uint64) error {
	frames := h.log.EndOf(epoch).Frames
	return h.monitor.waitWhileAlive(ctx, func(st *state) bool { return st.has(frames) && (st.whole() || !st.basing) })
}

// awaitLog is tryLog for a reader, which waits out a passing fault. A checkpoint must not.
func (h History) awaitLog(ctx context.Context, epoch uint64) error {
	p := newPatient(h.config.Storage)
	p.answered.Store(h.monitor.now().connected)
	return p.persist(ctx, func() (bool, error) { return true, h.tryLog(ctx, epoch) })
}

// Replay passes to visit, in order, the records of a base and then every op up to the end of
// an epoch that is frozen or dead. The ops may be kept, but each pins a piece of a few MiB.
func (h History) Replay(ctx context.Context, epoch uint64, visit Visitor) error {
	defer h.Hold()()
	if err := h.awaitLog(ctx, epoch); err != nil {
		return err
	}
	r := NewReader(h.config.Storage, h.config.Memory)
	return r.throughEpoch(ctx, h.config.Store, epoch, h.log.EndOf(epoch), h.monitor.now().head, visit)
}

// ReplayLog passes to visit, in order, every op from the end of one epoch to the end of a
// later one that is frozen or dead. It starts with a whole segment, so some ops from just
// before may come first. Applied again to a store that has them, those change nothing.
func (h History) ReplayLog(ctx context.Context, after, through uint64, visit Visitor) error {
	defer h.Hold()()
	if err := h.awaitLog(ctx, through); err != nil {
		return err
	}
	r, end := NewReader(h.config.Storage, h.config.Memory), h.monitor.now().head
	start, err := r.logAfter(ctx, after, end)
	if err != nil {
		return err
	}
	return r.followEpochs(ctx, start, through, h.log.EndOf(through), end, visit)
}

// logAfter returns a late point from which the log has all that follows an epoch, in the form of a base.
func (r *Reader) logAfter(ctx context.Context, epoch uint64, end head) (*archivefile.Base, error) {
	ids, err := r.bases(ctx)
	for i := len(ids) - 1; i >= 0 && err == nil; i-- {
		var base *archivefile.Base
		if base, err = r.base(ctx, ids[i]); err != nil || base.Epoch > epoch+1 {
			continue
		}
		for number := end.number; number > base.Segment; number-- {
			segment, err := r.segment(ctx, number)
			if err != nil {
				return nil, err
			}
			if len(segment.Frames) > 0 && segment.Frames[0].Epoch <= epoch && segment.From.Frames >= base.Mark.Frames {
				base.Segment, base.Mark = number, segment.From
				break
			}
		}
		return base, nil
	}
	if err != nil {
		return nil, err
	}
	return nil, r.noBase(ctx, ids)
}

// throughEpoch replays a store's history to the end of an epoch, all of which is before both limit and end.
func (r *Reader) throughEpoch(ctx context.Context, store manifest.ID, epoch uint64, limit manifest.Mark, end head, visit Visitor) error {
	ids, err := r.bases(ctx)
	if err != nil {
		return err
	}
	for _, id := range slices.Backward(ids) {
		base, err := r.base(ctx, id)
		switch {
		case err != nil:
			return err
		case base.Store != store:
			return archivefile.Damaged(id.Name(), "is another store's")
		case base.Epoch > epoch+1:
			continue
		}
		r.total = int64(base.Parts) + int64(end.number+1-base.Segment)
		if err := r.records(ctx, base, visit); err != nil || base.Epoch == epoch+1 {
			return err
		}
		return r.followEpochs(ctx, base, epoch, limit, end, visit)
	}
	return r.noBase(ctx, ids)
}

// followEpochs replays the log from a base to the end of an epoch, as in throughEpoch.
func (r *Reader) followEpochs(
	ctx context.Context, base *archivefile.Base, epoch uint64, limit manifest.Mark, end head, visit Visitor,
) error {
	w := newWalk(base, visit)
	w.epoch = epoch
	if err := r.follow(ctx, base, end.number, w); w.mark == limit && gone(err) {
		return nil // what is lost comes after the epoch
	} else if err != nil || w.arrived || w.mark == end.To {
		return err
	}
	return archivefile.Damaged(archivefile.SegmentName(end.number), "is not the one that this store wrote")
}
