package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/ringshard/ringshard/internal/format/archivefile"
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

// segments returns the numbers of the segments from one on, ascending.
func (c catalog) segments(ctx context.Context, from uint64) (numbers []uint64, err error) {
	err = c.List(ctx, archivefile.LogFolder, archivefile.SegmentName(max(from, 1)-1), func(name string, _ bool) {
		if number, ok := archivefile.ParseSegmentName(name); ok && number >= from {
			numbers = append(numbers, number)
		}
	})
	slices.Sort(numbers)
	return slices.Compact(numbers), err
}

// missingPart returns an error that names a part that a base lacks, if it lacks one.
func (c catalog) missingPart(ctx context.Context, base *archivefile.Base) error {
	first, found := base.PartName(0), map[string]bool{}
	err := c.List(ctx, archivefile.PartFolder, first[:len(first)-1], func(name string, _ bool) {
		if id, _ := archivefile.ParsePartName(name); id == base.BaseID {
			found[name] = true
		}
	})
	for part := 0; part < base.Parts && err == nil; part++ {
		if name := base.PartName(part); !found[name] {
			err = archivefile.Damaged(name, "is missing")
		}
	}
	return err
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
