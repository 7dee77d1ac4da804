package archive

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// headSearch is how many damaged segments at the log's end are looked past.
const headSearch = 16

// A head is the end of the log.
type head struct {
	archivefile.SegmentHeader
	number uint64
	// sound is false if there is no segment to go on from, so that the next begins a new run.
	sound bool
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
	if errors.Is(err, fs.ErrNotExist) {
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
