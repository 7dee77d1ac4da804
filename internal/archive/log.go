package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

const (
	// segmentWeight is what reading one more segment costs a restore, in bytes of data.
	segmentWeight = 4 << 10
	// recheckEvery is how long the log is written without a look at whether it is still there.
	recheckEvery = time.Minute
	// headSearch is how many damaged segments at the log's end a writer looks past.
	headSearch = 16
)

// ErrForeign means that an archive holds a history that is not this store's.
var ErrForeign = errors.New("the archive is not this store's")

func foreign(why string) error {
	return fmt.Errorf("%w: %s; give this store an archive of its own, in a new folder or under a new prefix", ErrForeign, why)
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

	prepared, connected bool
	head                head
	// unsure is a segment that may or may not be stored. Only the same bytes may be sent under
	// its name: a late first try could replace other ones on a server that ignores conditions.
	unsure *sealed
}

type sealed struct {
	header archivefile.SegmentHeader
	data   []byte
}

// connect finds the end of the log, and checks that this store may go on from it. It returns
// the newest base, or nil if there is none or a piece that it needs is gone.
func (w *logWriter) connect(ctx context.Context) (*archivefile.Base, error) {
	if !w.prepared {
		if err := w.Prepare(ctx); err != nil {
			return nil, err
		}
		w.prepared = true
	}
	ids, err := w.bases(ctx)
	if err != nil {
		return nil, err
	}
	var base *archivefile.Base
	var before uint64 // the last segment that the newest base does without
	if len(ids) > 0 {
		newest := ids[len(ids)-1]
		before = newest.Segment - 1
		if base, err = w.base(ctx, newest); err != nil && !gone(err) {
			return nil, err
		}
	}
	numbers, err := w.segments(ctx, before)
	if err != nil {
		return nil, err
	}
	found, err := w.findHead(ctx, numbers, base)
	if err != nil {
		return nil, err
	}
	if found.Store == (manifest.ID{}) && len(ids)+len(numbers) > 0 {
		return nil, foreign("its newest pieces are damaged, so nothing shows whose it is")
	}
	found.number = max(found.number, before)
	if base != nil {
		after, _ := slices.BinarySearch(numbers, base.Segment)
		if err := w.missingPart(ctx, base); err != nil && !gone(err) {
			return nil, err
		} else if err != nil || !found.sound || uint64(len(numbers)-after) != found.number-before {
			base = nil
		}
	}
	if found != w.head {
		w.unsure = nil
	}
	w.head, w.connected = found, true
	return base, nil
}

// findHead reads the newest sound segment, and refuses one from another history.
func (w *logWriter) findHead(ctx context.Context, numbers []uint64, base *archivefile.Base) (found head, err error) {
	if base != nil {
		found.Store, found.To = base.Store, base.Mark
	}
	for i := len(numbers) - 1; i >= max(0, len(numbers)-headSearch); i-- {
		found.number = numbers[len(numbers)-1]
		segment, err := w.segment(ctx, numbers[i])
		if err == nil {
			found.SegmentHeader, found.sound = segment.SegmentHeader, numbers[i] == found.number
			break
		} else if !gone(err) {
			return head{}, err
		}
	}
	if found.Store == (manifest.ID{}) {
		return found, nil
	}
	if found.Store != w.spool.store {
		return head{}, foreign("another store has written it, and a restored store is a new one")
	}
	switch kin, err := w.spool.compare(found.To); {
	case err != nil:
		return head{}, err
	case kin == strange, kin == tooOld && found.Term != 0 && !slices.Contains(w.terms, found.Term):
		return head{}, foreign("its writes do not lead to this store's, so this is an older copy of the store, a former owner, or a store that has left the archive")
	}
	return found, nil
}

// intact reports whether the archive still has the log's end, and the newest base, if any, with
// the first segment that it needs. If the end was deleted, or pruned by a successor, the next number
// is free for the wrong reason. And S3 takes new segments under a prefix that was emptied.
func (w *logWriter) intact(ctx context.Context, base *archivefile.Base) (bool, error) {
	end, err := w.segment(ctx, w.head.number)
	if err == nil && base != nil {
		if _, err = w.base(ctx, base.BaseID); err == nil && base.Segment < w.head.number {
			_, err = w.segment(ctx, base.Segment)
		}
	}
	if gone(err) {
		return false, nil
	}
	return err == nil && end.SegmentHeader == w.head.SegmentHeader, err
}

// behind reports whether there is anything to append.
func (w *logWriter) behind() bool {
	return !w.connected || !w.head.sound || w.unsure != nil || w.head.To.Frames < w.spool.span().to
}

// append ships the next run, even an empty one.
func (w *logWriter) append(ctx context.Context, now time.Time) error {
	name := archivefile.SegmentName(w.head.number + 1)
	if w.unsure == nil {
		end, stamp := w.spool.stamp(now)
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
	w.head, w.unsure = head{w.unsure.header, w.head.number + 1, true}, nil
	w.spool.shipped(w.head.To.Frames)
	return nil
}
