package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

const (
	// segmentWeight is what reading one more segment costs a restore, in bytes of data.
	segmentWeight = 4 << 10
	// recheckEvery is how long the log is written without a thorough look at whether it is still there.
	recheckEvery = time.Minute
	// bulkySegment is the size above which only a thorough look reads a segment back.
	bulkySegment = 64 << 10
	// headSearch is how many damaged segments at the log's end a writer looks past.
	headSearch = 16
)

// ErrForeign means that an archive holds a history that is not this store's.
var ErrForeign = errors.New("the archive is not this store's")

const ownArchive = "give this store an archive of its own, in a new folder or under a new prefix"

// errDiverged ends shipping for good. Any other foreign archive may yet give way to the store's own.
var errDiverged = fmt.Errorf("%w: its writes do not lead to this store's, so this is an older copy of the store, "+
	"a former owner, or a store that has left the archive; %s", ErrForeign, ownArchive)

func foreign(why string) error {
	return fmt.Errorf("%w: %s; if the wrong one is mounted, put the right one back, and otherwise %s", ErrForeign, why, ownArchive)
}

// A head is the end of the log.
type head struct {
	archivefile.SegmentHeader
	number uint64
	// sound is false if there is no segment to go on from, so that the next begins a new run.
	sound bool
}

// A logWriter appends a spool's frames to the log. It takes one call at a time.
type logWriter struct {
	catalog
	spool *spool
	terms []uint64 // of this store, with this opening's last
	// adopted is the term at the end of an older copy that the writer was told to go on from.
	adopted uint64
	// mounted returns an error if a new archive would land on the disk below the one that is meant.
	mounted func() error

	connected bool
	head      head
	clock     timeline.Clock // the store's, as the archive had it at the last connect
	bulky     bool           // the head is over bulkySegment
	// unsure is a segment that may or may not be stored. Only the same bytes may be sent under
	// its name: a late first try could replace other ones on a server that ignores conditions.
	unsure *sealed
}

type sealed struct {
	header archivefile.SegmentHeader
	data   []byte
}

// An end is the newest part of an archive.
type end struct {
	head  head
	bases int
	base  *archivefile.Base // the newest, or nil if there is none or it is damaged
	// log lists the segments from the last one that the newest base does without.
	log   logListing
	clock timeline.Clock
}

// findEnd reads the end of a store's archive, and refuses another store's. It passes
// over the segments below from. A folder that does not exist counts as empty.
func (c catalog) findEnd(ctx context.Context, store manifest.ID, from uint64) (end, error) {
	ids, err := c.bases(ctx)
	if noFolder(err) {
		return end{}, nil
	} else if err != nil {
		return end{}, err
	}
	found := end{bases: len(ids)}
	var before uint64 // the last segment that the newest base does without
	if len(ids) > 0 {
		newest := ids[len(ids)-1]
		before = newest.Segment - 1
		if found.base, err = c.base(ctx, newest); err != nil && !gone(err) {
			return end{}, err
		}
	}
	baseErr := err
	if found.log, err = c.listLog(ctx, max(before, from)); err != nil {
		return end{}, err
	}
	if found.head, found.clock, err = c.findHead(ctx, found.log.numbers, found.base); err != nil {
		return end{}, err
	}
	found.head.number = max(found.head.number, before)
	switch owner := found.head.Store; {
	case owner == store, len(ids)+len(found.log.numbers) == 0:
		return found, nil
	case owner == manifest.ID{} && errors.Is(baseErr, ErrCold):
		return end{}, baseErr
	case owner == manifest.ID{}:
		return end{}, foreign("its newest pieces are damaged, so nothing shows whose it is")
	}
	return end{}, foreign("another store has written it, and a restored store is a new one")
}

// findHead reads the newest sound segment, and the store's clock as that or the base has it.
func (c catalog) findHead(ctx context.Context, numbers []uint64, base *archivefile.Base) (found head, clock timeline.Clock, err error) {
	if base != nil {
		found.Store, found.To, clock = base.Store, base.Mark, timeline.Resume(base.Time, base.Clock)
	}
	for i := len(numbers) - 1; i >= max(0, len(numbers)-headSearch); i-- {
		found.number = numbers[len(numbers)-1]
		segment, err := c.segment(ctx, numbers[i])
		if err == nil {
			found.SegmentHeader, found.sound = segment.SegmentHeader, numbers[i] == found.number
			return found, timeline.Newer(clock, timeline.Resume(segment.Time, segment.Clock)), nil
		} else if !gone(err) {
			return head{}, clock, err
		}
	}
	return found, clock, nil
}

// connect finds the end of the log, and checks that this store may go on from it. Only then does it
// write anything. It returns the newest base, or nil if there is none or a piece that it needs is gone.
func (w *logWriter) connect(ctx context.Context, expected expectation) (*archivefile.Base, error) {
	w.spool.rewind()
	found, err := w.findEnd(ctx, w.spool.store, 0)
	if err != nil {
		return nil, err
	}
	if err := expected.check(found.head, found.bases); err != nil {
		return nil, err
	}
	if expected.renewing && expected.isAhead(found.head) {
		w.adopted = found.head.Term
	}
	if found.head.Store == (manifest.ID{}) {
		err = abandonableStep(ctx, w.mounted)
	} else {
		err = w.checkHistory(found.head)
	}
	if err == nil {
		err = w.Prepare(ctx)
	}
	if err != nil {
		return nil, err
	}
	base := found.base
	if base != nil {
		unbroken := found.head.sound && found.log.readable(base.Segment, found.head.number)
		if err := w.missingPart(ctx, base); err != nil && !gone(err) {
			return nil, err
		} else if err != nil || !unbroken {
			base = nil
		}
	}
	if found.head != w.head {
		w.unsure, w.bulky = nil, false
	}
	w.head, w.clock, w.connected = found.head, found.clock, true
	return base, nil
}

// checkHistory refuses a head that this store's own writes have not led to.
func (w *logWriter) checkHistory(found head) error {
	ownTerm := found.Term == 0 || found.Term == w.adopted || slices.Contains(w.terms, found.Term)
	kin, err := w.spool.compare(found.To)
	if err == nil && (kin == strange || (kin == tooOld && !ownTerm)) {
		return errDiverged
	}
	return err
}

// intact reports whether the archive still has the log's end and the newest base, if any. Where
// it was emptied, swapped, or pruned by a successor, the next number is free for the wrong reason.
// A thorough look also covers the base's parts, and the first segments that it needs.
func (w *logWriter) intact(ctx context.Context, base *archivefile.Base, thorough bool) (bool, error) {
	var err error
	if w.bulky && !thorough {
		err = w.hasSegment(ctx, w.head.number)
	} else {
		var last archivefile.Segment
		if last, err = w.segment(ctx, w.head.number); err == nil && last.SegmentHeader != w.head.SegmentHeader {
			return false, nil
		}
	}
	if err == nil && base != nil {
		if _, err = w.base(ctx, base.BaseID); err == nil && thorough && base.Segment < w.head.number {
			_, err = w.segment(ctx, base.Segment)
		}
		if err == nil && thorough {
			err = w.unusablePiece(ctx, base)
		}
	}
	if gone(err) {
		return false, nil
	}
	return err == nil, err
}

// hasSegment returns fs.ErrNotExist if a segment at the log's end is absent. It does not read it.
func (c catalog) hasSegment(ctx context.Context, number uint64) error {
	if f, ok := c.Storage.(folder); ok {
		return f.has(ctx, archivefile.SegmentName(number))
	}
	numbers, err := c.segments(ctx, number)
	if err == nil && !slices.Contains(numbers, number) {
		return fs.ErrNotExist
	}
	return err
}

// behind reports whether there is anything to append.
func (w *logWriter) behind() bool {
	return !w.connected || !w.head.sound || w.unsure != nil || w.head.To.Frames < w.spool.span().to
}

// append ships the next run, even an empty one.
func (w *logWriter) append(ctx context.Context) error {
	name := archivefile.SegmentName(w.head.number + 1)
	if w.unsure == nil {
		end, stamp, _ := w.spool.stamp()
		run, err := w.spool.next(w.head.To)
		if err != nil {
			return fmt.Errorf("read the spool: %w", err)
		}
		s := archivefile.NewSegment(w.spool.store, run)
		s.Term, s.Unbroken, s.Volume = w.terms[len(w.terms)-1], w.head.Unbroken, w.head.Volume+s.Size()+segmentWeight
		if !w.head.sound || run.From != w.head.To {
			s.Unbroken = run.From.Frames
		}
		if len(run.Frames) == 0 && s.To == end {
			s.Time = stamp
		}
		_, s.Clock = w.spool.lastTime()
		data, err := s.Encode(name, archivefile.Compressed)
		if err != nil {
			return err
		}
		w.unsure = &sealed{s.SegmentHeader, data}
	}
	if err := w.create(ctx, name, w.unsure.data); err != nil {
		// An archive that seemed empty may be the mount point of a disk that comes back.
		w.connected = w.head.sound && !errors.Is(err, errTaken)
		return err
	}
	w.bulky = len(w.unsure.data) > bulkySegment
	w.head, w.unsure = head{w.unsure.header, w.head.number + 1, true}, nil
	w.spool.shipped(w.head.To.Frames)
	return nil
}
