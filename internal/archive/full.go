package archive

// An archive whose disk is full gets room in up to three steps:
//
//  1. It is pruned.
//  2. The parts of bases that were never finished are removed.
//  3. If it is still full, it has no newer base to be pruned up to, and no room to get one. Once
//     all of its log is older than the retention, that log makes way for a base that is smaller.
//
// Until that base is complete, only the old one can be restored. So the last step
// comes only after fresh failures, and never while a bucket is missing.

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
)

func isFull(err error) bool { return errors.Is(err, backend.ErrNoSpace) }

// adviseIfFull adds the ways out to the error of a full archive.
func adviseIfFull(err error) error {
	if !isFull(err) {
		return err
	}
	return fmt.Errorf("%w; make room, give the store a shorter Retain, "+
		"or empty the archive and make it anew with RenewArchive or 'ringshard archive renew'", err)
}

// mayGetRoom reports whether room is being made, or has yet to be tried once more than a count.
func (st *state) mayGetRoom(cleared int) bool {
	return st.clearing > 0 || (isFull(st.logErr) && st.connected && st.holds == 0 && st.cleared == cleared)
}

// tidy prunes the archive, and does more if it is full. It first makes sure that it is the store's own.
func (s *Shipper) tidy(ctx context.Context, full bool) error {
	if full {
		defer s.during(func(st *state) *int { return &st.clearing })()
		defer s.update(func(st *state) { st.cleared++ })
	}
	if s.wait(ctx, 2, func(st *state) bool { return st.connected }) != nil {
		return nil //nolint:nilerr // the shipping loop reports it
	}
	if !full {
		return s.prune(ctx)
	}
	before := s.now()
	if err := s.prune(ctx); err != nil {
		return err
	}
	ids, err := s.log.bases(ctx)
	if err == nil {
		err = s.removeParts(ctx, func(id archivefile.BaseID) bool {
			return id.Segment <= before.head.number+1 && !slices.Contains(ids, id)
		})
	}
	if err != nil || len(ids) == 0 || s.now().advances != before.advances {
		return err
	}
	return s.tradeLogForBase(ctx, ids[len(ids)-1])
}

// tradeLogForBase removes the log after the newest base, if that is the only way out and a safe one.
func (s *Shipper) tradeLogForBase(ctx context.Context, newest archivefile.BaseID) error {
	before, retain := s.now(), s.config.Archive.Retain
	if retain == 0 || before.head.Time > s.spool.horizon(retain) {
		return nil
	}
	base, err := s.log.base(ctx, newest)
	if err != nil {
		return err
	}
	size, err := s.source.Size(ctx)
	if err != nil || size > (before.head.Volume-base.Volume)/4*3 {
		return err
	}
	// Someone may have made room since the last try.
	calm := s.hurry()
	st, err := s.until(ctx, func(st *state) bool { return !isFull(st.logErr) || st.failures >= before.failures+2 })
	calm()
	if err != nil || !st.connected || st.head != before.head || st.holds > 0 {
		return err
	}
	numbers, err := s.log.segments(ctx, newest.Segment)
	if err != nil {
		return err
	}
	// The last segment stays, for the log to go on from. The others go from the newest down,
	// so that all that a crash leaves can be restored.
	var names []string
	for _, number := range slices.Backward(numbers) {
		if number < st.head.number {
			names = append(names, archivefile.SegmentName(number))
		}
	}
	if len(names) == 0 {
		return nil
	}
	s.config.Logger.Warn("ringshard: the archive is full, so its log, which is older than Retain, makes way for a new base",
		"archive", s.config.Archive.Location)
	s.spool.shipped(math.MaxUint64) // or it would take the room, with writes that follow no base
	s.update(func(st *state) { st.base = nil })
	_, err = s.remove(ctx, names)
	return err
}
