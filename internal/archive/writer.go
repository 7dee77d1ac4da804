package archive

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

const (
	// segmentWeight is what reading one more segment costs a restore, in bytes of data.
	segmentWeight = 4 << 10
	// bulkySegment is the size above which only a thorough look reads a segment back.
	bulkySegment = 64 << 10
	// maxTags bounds the manifest's list of tags.
	maxTags = 64
)

// A writer appends the spool's frames to the archive's log. It takes one call at a time.
type writer struct {
	*env
	// A tag is the random name of one opening, and is in each segment that it writes. These
	// are the store's that may be at the log's end, with this opening's last.
	tags []uint64
	// adopted is the tag at the end of an older copy that the writer was told to go on from.
	adopted uint64

	connected bool
	head      head
	bulky     bool // the head is over bulkySegment
	// unsure is a segment that may or may not be stored. Only the same bytes may be sent under
	// its name: a late first try could replace other ones on a server that ignores conditions.
	unsure *encodedSegment
}

type encodedSegment struct {
	header archivefile.SegmentHeader
	data   []byte
}

func newWriter(e *env) *writer {
	tags := slices.Clone(e.config.Archive.Tags)
	if len(tags) >= maxTags { // the first is the last that is known to have shipped
		tags = slices.Delete(tags, 1, 2)
	}
	return &writer{env: e, tags: append(tags, rand.Uint64()|1)}
}

// connect finds the archive's end, and checks that this store may go on from it. Only then does
// it write anything. The end has no base if the newest is of no use to this store.
func (w *writer) connect(ctx context.Context, expected expectation) (end, error) {
	w.spool.Rewind()
	found, err := w.catalog.findEnd(ctx, w.config.Store, 0)
	if err != nil {
		return end{}, err
	}
	if err := expected.check(found, w.log.Clock().Timeline); err != nil {
		return end{}, err
	}
	if expected.renewing && expected.isAhead(found.head) {
		w.adopted = found.head.Tag
	}
	if found.head.Store == (manifest.ID{}) {
		err = abandonableStep(ctx, w.config.Mounted)
	} else {
		err = w.checkHistory(found.head)
	}
	if err == nil {
		err = w.catalog.Prepare(ctx)
	}
	if err == nil {
		found.base, err = w.usableBase(ctx, found)
	}
	if err != nil {
		return end{}, err
	}
	if found.head != w.head {
		w.unsure, w.bulky = nil, false
	}
	w.head, w.connected = found.head, true
	return found, nil
}

// checkHistory refuses a head that this store's own writes have not led to.
func (w *writer) checkHistory(found head) error {
	ownTag := found.Tag == 0 || found.Tag == w.adopted || slices.Contains(w.tags, found.Tag)
	history, err := w.spool.Compare(found.To)
	if err == nil && (history == changelog.Diverged || (history == changelog.Forgotten && !ownTag)) {
		return errDiverged
	}
	return err
}

// usableBase returns the newest base, or nil if a piece that it needs is gone.
func (w *writer) usableBase(ctx context.Context, found end) (*archivefile.Base, error) {
	base := found.base
	if base == nil || !found.head.sound || !found.log.readable(base.Segment, found.head.number) {
		return nil, nil
	}
	if base.Mark.Frames > found.head.To.Frames { // it went ahead of the log, which therefore does not say whose it is
		history, err := w.spool.Compare(base.Mark)
		if err != nil {
			return nil, err
		} else if history == changelog.Diverged {
			return nil, errDiverged
		}
	}
	if err := w.catalog.missingPart(ctx, base); gone(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return base, nil
}

// intact reports whether the archive still has the log's end and the newest base, if any. Where
// it was emptied, swapped, or pruned by a successor, the next number is free for the wrong reason.
// A thorough look also covers the base's parts, and the first segments that it needs.
func (w *writer) intact(ctx context.Context, base *archivefile.Base, thorough bool) (bool, error) {
	var err error
	if w.bulky && !thorough {
		err = w.catalog.hasSegment(ctx, w.head.number)
	} else {
		var last archivefile.Segment
		if last, err = w.catalog.segment(ctx, w.head.number); err == nil && last.SegmentHeader != w.head.SegmentHeader {
			return false, nil
		}
	}
	if err == nil && base != nil {
		if _, err = w.catalog.base(ctx, base.BaseID); err == nil && thorough && base.Segment < w.head.number {
			_, err = w.catalog.segment(ctx, base.Segment)
		}
		if err == nil && thorough {
			err = w.catalog.unusablePiece(ctx, base)
		}
	}
	if gone(err) {
		return false, nil
	}
	return err == nil, err
}

// behind reports whether there is anything to append.
func (w *writer) behind() bool {
	return !w.connected || !w.head.sound || w.unsure != nil || w.head.To.Frames < w.log.End().Frames
}

// append ships the next run, even an empty one.
func (w *writer) append(ctx context.Context) (err error) {
	name := archivefile.SegmentName(w.head.number + 1)
	segment := w.unsure
	if segment == nil {
		if segment, err = w.encodeNext(name); err != nil {
			return err
		}
	}
	if err := w.catalog.create(ctx, name, segment.data); err != nil {
		if !isFull(err) { // that is a sure refusal, and a smaller segment may follow
			w.unsure = segment
		}
		// An archive that seemed empty may be the mount point of a disk that comes back.
		w.connected = w.head.sound && !errors.Is(err, errTaken)
		return err
	}
	w.head = head{SegmentHeader: segment.header, number: w.head.number + 1, sound: true}
	w.unsure, w.bulky = nil, len(segment.data) > bulkySegment
	w.spool.Advance(w.head.To.Frames)
	return nil
}

func (w *writer) encodeNext(name string) (*encodedSegment, error) {
	now := w.log.Stamp()
	run, err := w.spool.Next(w.head.To)
	if err != nil {
		return nil, fmt.Errorf("read the spool: %w", err)
	}
	s := archivefile.NewSegment(w.config.Store, run)
	s.Tag = w.tags[len(w.tags)-1]
	s.Volume = w.head.Volume + s.Size() + segmentWeight
	s.Clock = w.log.Clock().Timeline
	s.Unbroken = w.head.Unbroken
	if !w.head.sound || run.From != w.head.To {
		s.Unbroken = run.From.Frames
	}
	if len(run.Frames) == 0 && s.To == now.Mark {
		s.Time = now.Time
	}
	data, err := s.Encode(name, archivefile.Compressed)
	return &encodedSegment{s.SegmentHeader, data}, err
}
