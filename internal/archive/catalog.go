package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// A catalog finds and reads the pieces in a storage.
type catalog struct{ Storage }

// InUse reports whether an archive answers soon, and has a base.
func InUse(ctx context.Context, storage Storage) bool {
	ctx, cancel := context.WithTimeout(ctx, openPatience/2)
	defer cancel()
	ids, _ := catalog{storage}.bases(ctx) // the shipper reports a failure
	return len(ids) > 0
}

// bases returns the bases, oldest first.
func (c catalog) bases(ctx context.Context) (ids []archivefile.BaseID, err error) {
	err = c.List(ctx, archivefile.BaseFolder, "", func(name string, _ bool) {
		if id, ok := archivefile.ParseBaseName(name); ok {
			ids = append(ids, id)
		}
	})
	slices.SortFunc(ids, archivefile.BaseID.Compare)
	return ids, err
}

// A logListing has the numbers of some segments, and of those among them that are cold, ascending.
type logListing struct{ numbers, cold []uint64 }

// listLog lists the segments from one on.
func (c catalog) listLog(ctx context.Context, from uint64) (l logListing, err error) {
	err = c.List(ctx, archivefile.LogFolder, archivefile.SegmentName(max(from, 1)-1), func(name string, cold bool) {
		number, ok := archivefile.ParseSegmentName(name)
		if !ok || number < from {
			return
		}
		l.numbers = append(l.numbers, number)
		if cold {
			l.cold = append(l.cold, number)
		}
	})
	slices.Sort(l.numbers)
	slices.Sort(l.cold)
	return logListing{slices.Compact(l.numbers), slices.Compact(l.cold)}, err
}

// readable reports whether all the segments from first to last are listed, and none is cold.
func (l logListing) readable(first, last uint64) bool {
	count := func(numbers []uint64) uint64 {
		from, _ := slices.BinarySearch(numbers, first)
		to, _ := slices.BinarySearch(numbers, last+1)
		return uint64(to - from)
	}
	return count(l.numbers) == last+1-first && count(l.cold) == 0
}

// lastFor returns the last segment that a base can be followed to. If there is none, that is the one before its first.
func (l logListing) lastFor(base *archivefile.Base) uint64 {
	if len(l.numbers) == 0 {
		return base.Segment - 1
	}
	return max(base.Segment-1, l.numbers[len(l.numbers)-1])
}

// segments returns the numbers of the segments from one on, ascending.
func (c catalog) segments(ctx context.Context, from uint64) ([]uint64, error) {
	l, err := c.listLog(ctx, from)
	return l.numbers, err
}

// missingPart returns an error that names a part of a base that is absent or cold, if there is one.
func (c catalog) missingPart(ctx context.Context, base *archivefile.Base) error {
	first, isCold := base.PartName(0), map[string]bool{}
	err := c.List(ctx, archivefile.PartFolder, first[:len(first)-1], func(name string, cold bool) {
		if id, _ := archivefile.ParsePartName(name); id == base.BaseID {
			isCold[name] = cold
		}
	})
	for part := 0; part < base.Parts && err == nil; part++ {
		name := base.PartName(part)
		if cold, listed := isCold[name]; !listed {
			err = archivefile.Damaged(name, "is missing")
		} else if cold {
			err = coldPiece(name)
		}
	}
	return err
}

func coldPiece(name string) error {
	return fmt.Errorf("the archive's piece %s cannot be read: %w; have it brought back, and keep lifecycle rules away from the archive",
		name, ErrCold)
}

// unusablePiece is missingPart that also looks for cold ones among the first segments
// that a base needs. Pieces go cold by their age, so it can leave the rest unlisted.
func (c catalog) unusablePiece(ctx context.Context, base *archivefile.Base) error {
	const look = 500
	_, neverCold := c.Storage.(folder)
	if err := c.missingPart(ctx, base); err != nil || neverCold {
		return err
	}
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	var found error
	seen := 0
	err := c.List(ctx, archivefile.LogFolder, archivefile.SegmentName(base.Segment-1), func(name string, cold bool) {
		if _, ours := archivefile.ParseSegmentName(name); ours && cold && found == nil {
			found = coldPiece(name)
		}
		if seen++; seen >= look {
			enough()
		}
	})
	if found != nil || seen >= look {
		return found
	}
	return err
}

// lastClock returns the store's clock as the newest pieces that can be read have it.
func (c catalog) lastClock(ctx context.Context, newest archivefile.BaseID, log logListing) (timeline.Clock, error) {
	base, err := c.base(ctx, newest)
	if err != nil && !gone(err) {
		return timeline.Clock{}, err
	}
	_, clock, err := c.findHead(ctx, log.numbers, base)
	return timeline.Resume(max(clock.Last, newest.Time), clock.Timeline), err
}

// shapes visits the shapes that began after a time, in any order.
func (c catalog) shapes(ctx context.Context, after int64, visit func(time int64, cold bool)) error {
	return c.List(ctx, archivefile.ShapeFolder, archivefile.ShapeName(after), func(name string, cold bool) {
		if time, ok := archivefile.ParseShapeName(name); ok && time > after {
			visit(time, cold)
		}
	})
}

// shapeAt returns the shape that the store had at a time, which is not before a base's.
func (c catalog) shapeAt(ctx context.Context, base *archivefile.Base, until int64) (backupfile.Header, error) {
	newest := base.Time
	err := c.shapes(ctx, base.Time, func(time int64, _ bool) {
		if time <= until {
			newest = max(newest, time)
		}
	})
	if err != nil || newest == base.Time {
		return base.Shape, err
	}
	shape, err := c.shape(ctx, newest)
	if err == nil && shape.Store != base.Store {
		err = archivefile.Damaged(archivefile.ShapeName(newest), "is another store's")
	}
	return shape.Shape, err
}

func (c catalog) shape(ctx context.Context, time int64) (archivefile.Shape, error) {
	data, err := c.piece(ctx, archivefile.ShapeName(time))
	if err != nil {
		return archivefile.Shape{}, err
	}
	return archivefile.DecodeShape(time, data)
}

// lastComplete returns the index of the last base that has all its pieces, or else 0.
func (c catalog) lastComplete(ctx context.Context, ids []archivefile.BaseID) (int, error) {
	for i := len(ids) - 1; i > 0; i-- {
		base, err := c.base(ctx, ids[i])
		if err == nil {
			err = c.missingPart(ctx, base)
		}
		if !gone(err) {
			return i, err
		}
	}
	return 0, nil
}

func (c catalog) piece(ctx context.Context, name string) ([]byte, error) {
	data, err := c.Read(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, archivefile.Damaged(name, "is missing")
	} else if err != nil {
		return nil, fmt.Errorf("read the archive's piece %s: %w", name, err)
	}
	return data, nil
}

func (c catalog) base(ctx context.Context, id archivefile.BaseID) (*archivefile.Base, error) {
	data, err := c.piece(ctx, id.Name())
	if err != nil {
		return nil, err
	}
	return archivefile.DecodeBase(id, data)
}

func (c catalog) segment(ctx context.Context, number uint64) (archivefile.Segment, error) {
	name := archivefile.SegmentName(number)
	data, err := c.piece(ctx, name)
	if err != nil {
		return archivefile.Segment{}, err
	}
	return archivefile.DecodeSegment(name, data)
}

// errTaken means that another writer has made a piece of the same name.
var errTaken = errors.New("another writer was there first")

// create stores a piece. A name that is taken is no error if an earlier try, whose
// answer was lost, put these very bytes there.
func (c catalog) create(ctx context.Context, name string, data []byte) error {
	err := c.Create(ctx, name, data)
	if errors.Is(err, fs.ErrExist) {
		var there []byte
		if there, err = c.Read(ctx, name); err == nil && !slices.Equal(there, data) {
			err = errTaken
		}
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	return nil
}
