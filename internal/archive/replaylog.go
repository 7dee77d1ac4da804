package archive

import (
	"context"

	"github.com/ringshard/ringshard/internal/format/archivefile"
)

// ReplayLog passes to visit, in order, every op from the end of one epoch to the end of a
// later one that is frozen or dead. It starts with a whole segment, so some ops from just
// before may come first. Applied again to a store that has them, those change nothing.
func (s *Shipper) ReplayLog(ctx context.Context, after, through uint64, visit Visitor) error {
	defer s.Hold()()
	if err := s.awaitLog(ctx, through); err != nil {
		return err
	}
	r, end := NewReader(s.config.Storage, s.config.Memory), s.now().head
	start, err := r.logAfter(ctx, after, end)
	if err != nil {
		return err
	}
	return r.followEpochs(ctx, start, through, s.spool.endOf(through), end, visit)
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
