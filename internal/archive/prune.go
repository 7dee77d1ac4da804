package archive

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// removeBatch is the most that S3 deletes in one request.
const removeBatch = 1000

// errLeftAlone ends a pruning that is held off, or whose archive is not the store's own.
var errLeftAlone = errors.New("the archive must not be pruned now")

// A pruner removes pieces from the archive. It runs only between bases.
type pruner struct{ *env }

// horizon returns the time from which on Retain wants every instant. It is
// earlier than Retain ago if the clock may have been set forward since.
func (p pruner) horizon() int64 {
	if p.config.Archive.Retain == 0 {
		return math.MinInt64
	}
	now := p.log.Stamp()
	return now.Timeline.Horizon(now.Time, p.config.Archive.Retain)
}

// prune removes what no restore within the retention needs: all that comes before the newest
// complete base that is older than that, and the parts of earlier bases that were never finished.
func (p pruner) prune(ctx context.Context) error {
	_, err := p.removeOld(ctx)
	return pruningError(err)
}

func pruningError(err error) error {
	if err == nil || errors.Is(err, errLeftAlone) {
		return nil
	}
	return fmt.Errorf("prune: %w", err)
}

// pruneFully is prune for a full archive. It also removes the parts of later bases, and
// has the log pass over the frames that it would only be pruned of.
func (p pruner) pruneFully(ctx context.Context) (basesLeft int, _ error) {
	st, horizon := p.monitor.now(), p.horizon()
	kept, err := p.removeOld(ctx)
	if err == nil {
		// Parts from beyond the head may be a successor's.
		err = p.removeParts(ctx, func(id archivefile.BaseID) bool { return id.Segment <= st.head.number+1 && !slices.Contains(kept, id) })
	}
	if err == nil && st.base != nil && len(kept) == 1 && st.base.Time <= horizon {
		p.spool.Advance(st.base.Mark.Frames)
	}
	return len(kept), pruningError(err)
}

// removeOld does the work of prune, and returns the bases that are left. The
// descriptions of the others go first, which [pruned] relies on.
func (p pruner) removeOld(ctx context.Context) (kept []archivefile.BaseID, err error) {
	ids, err := p.catalog.bases(ctx)
	if err != nil {
		return nil, err
	}
	if base := p.monitor.now().base; base != nil && !slices.Contains(ids, base.BaseID) { // it was swapped since the last look
		return nil, errLeftAlone
	}
	if len(ids) == 0 {
		return nil, nil
	}
	first := 0
	for horizon := p.horizon(); first+1 < len(ids) && ids[first+1].Time <= horizon; {
		first++
	}
	if first, err = p.catalog.lastComplete(ctx, ids[:first+1]); err != nil {
		return nil, err
	}
	var names []string
	for _, id := range ids[:first] {
		names = append(names, id.Name())
	}
	if err := p.remove(ctx, names); err != nil {
		return nil, err
	}
	kept = ids[first:]
	// Parts from after the newest base may be a successor's.
	err = p.removeParts(ctx, func(id archivefile.BaseID) bool {
		return id.Compare(kept[len(kept)-1]) < 0 && !slices.Contains(kept, id)
	})
	if err != nil || p.config.Archive.Retain == 0 {
		return kept, err
	}
	err = p.removeWhere(ctx, archivefile.ShapeFolder, func(name string) bool {
		time, ok := archivefile.ParseShapeName(name)
		return ok && time < kept[0].Time
	})
	if err != nil {
		return nil, err
	}
	// The segment before the base stays, since it may be the log's last.
	return kept, p.removeWhere(ctx, archivefile.LogFolder, func(name string) bool {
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

func (p pruner) removeParts(ctx context.Context, of func(archivefile.BaseID) bool) error {
	return p.removeWhere(ctx, archivefile.PartFolder, func(name string) bool {
		id, ok := archivefile.ParsePartName(name)
		return ok && of(id)
	})
}

func (p pruner) removeWhere(ctx context.Context, folder string, unneeded func(name string) bool) error {
	var names []string
	err := p.catalog.List(ctx, folder, "", func(name string, _ bool) {
		if unneeded(name) {
			names = append(names, name)
		}
	})
	if err != nil {
		return err
	}
	slices.Sort(names)
	return p.remove(ctx, names)
}

// remove deletes pieces. It has the sender look for the archive before each batch, since
// the names of segments are the same in every archive.
func (p pruner) remove(ctx context.Context, names []string) error {
	for batch := range slices.Chunk(names, removeBatch) {
		if p.monitor.confirm(ctx) != nil || p.monitor.now().holds > 0 { // the sender reports a failure
			return errLeftAlone
		}
		if err := p.catalog.Remove(ctx, batch); err != nil {
			return err
		}
		p.monitor.advanced()
	}
	return nil
}
