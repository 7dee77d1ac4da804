package archive

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// removeBatch is the most that S3 deletes in one request.
const removeBatch = 1000

// prune removes what no restore within the retention needs: all that comes before the newest
// complete base that is older than that, and the parts of bases that were never finished. It
// runs only between bases. The descriptions of bases go first, which [pruned] relies on.
func (s *Shipper) prune(ctx context.Context) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("prune: %w", err)
		}
	}()
	ids, err := s.log.bases(ctx)
	if err != nil || len(ids) == 0 {
		return err
	}
	first := 0
	if retain := s.config.Archive.Retain; retain > 0 {
		horizon := s.spool.horizon(retain)
		for first+1 < len(ids) && ids[first+1].Time <= horizon {
			first++
		}
	}
	if first, err = s.log.lastComplete(ctx, ids[:first+1]); err != nil {
		return err
	}
	var names []string
	for _, id := range ids[:first] {
		names = append(names, id.Name())
	}
	if done, err := s.remove(ctx, names); !done {
		return err
	}
	kept := ids[first:]
	// Parts from after the newest base may be a successor's.
	err = s.removeParts(ctx, func(id archivefile.BaseID) bool {
		return id.Compare(kept[len(kept)-1]) < 0 && !slices.Contains(kept, id)
	})
	if err != nil || s.config.Archive.Retain == 0 {
		return err
	}
	err = s.removeWhere(ctx, archivefile.ShapeFolder, func(name string) bool {
		time, ok := archivefile.ParseShapeName(name)
		return ok && time < kept[0].Time
	})
	if err != nil {
		return err
	}
	// The segment before the base stays, since it may be the log's last.
	return s.removeWhere(ctx, archivefile.LogFolder, func(name string) bool {
		number, ok := archivefile.ParseSegmentName(name)
		return ok && number+1 < kept[0].Segment
	})
}

// pruned reports whether a base that was once listed is older than all that are now.
// Any piece that its reader missed is then no sign of damage.
func pruned(id archivefile.BaseID, listed []archivefile.BaseID) bool {
	return len(listed) > 0 && id.Compare(listed[0]) < 0
}

// unlessPruned returns an error from reading a base or its log, or else the one for its pruning.
func (c catalog) unlessPruned(ctx context.Context, id archivefile.BaseID, err error) error {
	if !gone(err) {
		return err
	}
	if listed, failure := c.bases(ctx); failure == nil && pruned(id, listed) {
		var line timeline.Timeline
		if oldest, err := c.base(ctx, listed[0]); err == nil {
			line = oldest.Clock
		}
		return fmt.Errorf("the base of %s was pruned while it was being read, and the archive now begins at %s: "+
			"try again with the latest or an instant from then on, or give its store a longer Retain",
			shown(line, id.Time), shown(line, listed[0].Time))
	}
	return err
}

func (s *Shipper) removeParts(ctx context.Context, of func(archivefile.BaseID) bool) error {
	return s.removeWhere(ctx, archivefile.PartFolder, func(name string) bool {
		id, ok := archivefile.ParsePartName(name)
		return ok && of(id)
	})
}

func (s *Shipper) removeWhere(ctx context.Context, folder string, unneeded func(name string) bool) error {
	var names []string
	err := s.log.List(ctx, folder, "", func(name string, _ bool) {
		if unneeded(name) {
			names = append(names, name)
		}
	})
	if err == nil {
		slices.Sort(names)
		_, err = s.remove(ctx, names)
	}
	return err
}

// remove deletes pieces, and stops early if pruning is held off.
func (s *Shipper) remove(ctx context.Context, names []string) (done bool, err error) {
	for batch := range slices.Chunk(names, removeBatch) {
		if st := s.now(); st.holds > 0 || st.foreign {
			return false, nil
		}
		if err := s.config.Owned(); err != nil {
			return false, err
		}
		if err := s.log.Remove(ctx, batch); err != nil {
			return false, err
		}
		s.update(func(st *state) { st.advances++ })
	}
	return true, nil
}
