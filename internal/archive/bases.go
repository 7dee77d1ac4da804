package archive

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/record"
)

const (
	// A base that has failed is tried again after minBaseRetry, and then ever later.
	minBaseRetry, maxBaseRetry = 200 * time.Millisecond, 5 * time.Minute
	pruneEvery                 = 10 * time.Minute
)

// due reports whether a base should be begun now.
func (s *Shipper) due(st *state) bool {
	if !st.has(0) || st.logErr != nil || st.holds > 0 {
		return false
	}
	if st.needsBase() {
		return true
	}
	// A small store would get one base after another, so it waits for some more
	// log, unless that keeps the archive from being pruned.
	since, retain := st.head.Volume-st.base.Volume, s.config.Archive.Retain
	aged := retain > 0 && st.head.Time-st.base.Time > retain && st.head.To != st.base.Mark
	return since > st.base.Size && (since > 8*s.spool.piece || aged)
}

// makeBases makes bases and prunes. Only the growth of the log brings on either, or a write
// that finds no room, so an idle store sends nothing.
func (s *Shipper) makeBases(ctx context.Context) {
	every := int64(min(pruneEvery, time.Duration(s.config.Archive.Retain)/4))
	pruned := s.now().head
	var prunedAt time.Time
	prunable := func(st *state) bool {
		if st.connected && st.holds == 0 && isFull(st.logErr) {
			rest := max(cmp.Or(time.Duration(every), pruneEvery), maxRetry)
			if st.hurried > 0 {
				rest = 2 * minRetry
			}
			return time.Since(prunedAt) > rest
		}
		grown := every > 0 && st.head.number != pruned.number && st.head.Time-pruned.Time > every
		return (grown || st.baseErr != nil) && st.holds == 0 && st.whole()
	}
	retries := backoff.ExponentialBackOff{InitialInterval: minBaseRetry, Multiplier: 2, MaxInterval: maxBaseRetry}
	for {
		st, err := s.until(ctx, func(st *state) bool { return s.due(st) || prunable(st) })
		if err != nil {
			return
		}
		if s.due(&st) {
			err = s.makeBase(ctx, st)
		} else {
			s.update(func(st *state) { st.basing = true })
		}
		st = s.now()
		if full := isFull(cmp.Or(err, st.logErr)); full || err == nil {
			if st.whole() || (full && st.connected) {
				err = cmp.Or(err, s.tidy(ctx, full))
			}
			pruned, prunedAt = st.head, time.Now()
		}
		if ctx.Err() != nil {
			s.update(func(st *state) { st.basing = false })
			return
		}
		s.update(func(st *state) {
			st.basing = false
			s.noteEnd(st, &st.baseErr, err, "the upkeep of the archive's bases")
		})
		if err == nil {
			retries.Reset()
			continue
		}
		s.pause(ctx, minBaseRetry, func(*state) bool { return false })
		s.pause(ctx, retries.NextBackOff()-minBaseRetry, func(st *state) bool { return st.hurried > 0 })
	}
}

// makeBase streams a snapshot to the archive. The state is from before the cut.
func (s *Shipper) makeBase(ctx context.Context, before state) error {
	base := &archivefile.Base{BaseID: archivefile.BaseID{Segment: before.head.number + 1}, Store: s.config.Store}
	at, err := s.source.Cut(ctx, func() { base.Mark, base.Time, base.Clock = s.spool.stamp() })
	if err != nil {
		return fmt.Errorf("begin a base: %w", err)
	}
	defer at.Close()
	s.update(func(st *state) { st.basing = true })

	// The log goes first, since it decides whose archive this is.
	if err := s.wait(ctx, 1, func(st *state) bool { return st.has(base.Mark.Frames) }); err != nil {
		return err
	}
	base.Epoch, base.Next, base.Shape, base.Volume = at.Manifest.Epoch, at.Next, backup.Header(at.Manifest), s.now().head.Volume
	if err = s.writeParts(ctx, base, at); err == nil { // the archive may have been emptied meanwhile
		if err = s.log.missingPart(ctx, base); gone(err) {
			err = fmt.Errorf("its parts were deleted while it was written: %w", backend.ErrUnavailable)
		}
	}
	if err != nil {
		// A base that fails again and again must not fill the archive.
		_ = s.removeParts(ctx, func(id archivefile.BaseID) bool { return id == base.BaseID })
		return fmt.Errorf("make a base: %w", err)
	}
	data, err := base.Encode()
	if err == nil {
		err = s.store(ctx, base.Name(), data)
	}
	if err != nil {
		return err
	}
	s.update(func(st *state) {
		st.base, st.based = base, before.changes
		st.learn()
	})
	if before.changes != before.based {
		return s.source.Amend(ctx, s.Note)
	}
	return nil
}

func (s *Shipper) writeParts(ctx context.Context, base *archivefile.Base, at *backup.Instant) error {
	var ops []byte
	flush := func() error {
		data, err := base.EncodePart(base.Parts, ops)
		if err == nil {
			err = s.store(ctx, base.PartName(base.Parts), data)
		}
		base.Parts, base.Size, ops = base.Parts+1, base.Size+int64(len(ops)), ops[:0]
		return err
	}
	err := at.Each(ctx, func(op backend.Op, _ int64) error {
		base.Tally = base.Tally.Plus(record.TallyOf(op.Key, op.Value))
		if ops = record.AppendOp(ops, op); int64(len(ops)) < s.spool.piece {
			return nil
		}
		return flush()
	})
	if err != nil || len(ops) == 0 {
		return err
	}
	return flush()
}

// store writes a piece of a base. It tries a few times, since a failure costs the whole base.
func (s *Shipper) store(ctx context.Context, name string, data []byte) (err error) {
	for try := range closeTries {
		s.pause(ctx, time.Duration(try)*minRetry, func(*state) bool { return false })
		if err = s.config.Owned(); err != nil {
			return err
		}
		if err = s.log.create(ctx, name, data); err == nil {
			s.update(func(st *state) { st.advances++ })
			return nil
		}
	}
	return err
}

// Bypass comes before the buckets are changed without the journal, and done after that. A base
// follows, even if the store crashes meanwhile.
func (s *Shipper) Bypass(ctx context.Context) (done func(), err error) {
	release := s.Hold()
	changed := func() { s.update(func(st *state) { st.changes++ }) }
	changed()
	if err := s.source.Amend(ctx, s.Note); err != nil {
		release()
		return nil, err
	}
	return func() {
		changed()
		release()
	}, nil
}
