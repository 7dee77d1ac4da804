package archive

import (
	"context"
	"errors"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/internal/format/archivefile"
)

const (
	// shipEvery leaves a segment the rest of a second to arrive.
	shipEvery = 800 * time.Millisecond
	// A failed try is repeated after minRetry, and then ever later, up to maxRetry.
	minRetry, maxRetry = 50 * time.Millisecond, 5 * time.Second
	// thoroughEvery is how long the log is written without a thorough look at what its base needs.
	thoroughEvery = time.Minute
	// meteredTrust is how long a look at a [Metered] storage holds.
	meteredTrust = 10 * time.Second
)

// A sender decides when to connect, to look at the archive and to append to its log, and
// tells the state what came of that. Once it runs, nothing else calls it or its writer.
type sender struct {
	*env
	writer   *writer
	shapes   *shapeQueue
	appended <-chan struct{}

	lookedThoroughly time.Time
	// yieldedTo is the base that was the newest when the log last waited for another, at yieldedAt.
	yieldedTo archivefile.BaseID
	yieldedAt time.Time
}

// run appends to the log: at once after a quiet time, and then every shipEvery.
func (s *sender) run(ctx context.Context) {
	retries := backoff.ExponentialBackOff{InitialInterval: minRetry, Multiplier: 2, MaxInterval: maxRetry}
	for ctx.Err() == nil && !s.monitor.now().diverged {
		before := s.monitor.now()
		if !s.wanted(&before) && before.logErr == nil && !s.behind() {
			select {
			case <-s.appended:
			case <-s.monitor.nudge:
			case <-ctx.Done():
			}
			continue
		}
		began := time.Now()
		slow := time.AfterFunc(stallPatience, func() { s.config.Logger.Error("ringshard: the archive is slow or does not answer") })
		err := s.step(ctx)
		slow.Stop()
		if ctx.Err() != nil {
			return
		}
		s.report(err)
		if err == nil {
			retries.Reset()
			s.gather(ctx, began.Add(shipEvery))
			continue
		}
		rest := retries.NextBackOff()
		if s.monitor.now().hurrying > 0 {
			rest = min(rest, 4*minRetry)
		}
		s.monitor.pause(ctx, rest, func(st *state) bool { return st.hurrying > before.hurrying || st.looksAsked > before.looksAsked })
	}
}

// behind reports whether there is anything to ship.
func (s *sender) behind() bool { return s.writer.behind() || !s.shapes.isEmpty() }

// wanted reports whether a caller waits for a segment, or for a look at the archive.
func (s *sender) wanted(st *state) bool {
	return (st.hurrying > 0 && s.behind()) || st.looksAnswered != st.looksAsked
}

// gather lets frames collect until a time, unless they fill a segment or someone waits for them.
func (s *sender) gather(ctx context.Context, end time.Time) {
	const glance = 50 * time.Millisecond
	for time.Until(end) > 0 && ctx.Err() == nil && !s.spool.HasFiles() && s.log.Recent().Size < s.config.pieceSize() {
		s.monitor.pause(ctx, min(glance, time.Until(end)), s.wanted)
		if st := s.monitor.now(); s.wanted(&st) {
			return
		}
	}
}

// step looks whether the archive is still there, and then ships one segment and any shapes, as far as they are due.
func (s *sender) step(ctx context.Context) error {
	asked := s.monitor.now().looksAsked
	if err := s.config.Owned(); err != nil {
		return err
	}
	if err := s.look(ctx); err != nil {
		return err
	}
	if !s.writer.connected {
		if err := s.connect(ctx); err != nil {
			return err
		}
	}
	s.monitor.update(func(st *state) { st.looksAnswered = asked })
	if s.writer.behind() {
		if s.yieldToBase(ctx) {
			return nil
		}
		if err := s.append(ctx); err != nil {
			return err
		}
	}
	return s.shipShapes(ctx)
}

// look has the writer connect again if the archive has lost what it is believed to hold.
func (s *sender) look(ctx context.Context) error {
	st := s.monitor.now()
	if !s.writer.connected || !s.writer.head.sound || s.trusts(&st) {
		return nil
	}
	thorough := time.Since(s.lookedThoroughly) >= thoroughEvery
	intact, err := s.writer.intact(ctx, st.base, thorough)
	if err != nil {
		return err
	}
	if thorough {
		s.lookedThoroughly = time.Now()
	}
	s.writer.connected = intact
	s.monitor.update(func(st *state) { st.connected, st.looked = intact, time.Now() })
	return nil
}

// trusts reports whether a look can be saved. It cannot after a failure, or if a segment that
// went to the wrong place could take a file of the spool with it, or a bucket's last copy.
func (s *sender) trusts(st *state) bool {
	_, metered := s.config.Storage.(Metered)
	return metered && time.Since(st.looked) < meteredTrust && st.logErr == nil && st.rebuilds == 0 && !s.spool.HasFiles()
}

// yieldToBase reports whether the log waits for a base, which would find no room after it. It asks
// for one only once after each base, and waits only for a moment.
func (s *sender) yieldToBase(ctx context.Context) bool {
	st, next := s.monitor.now(), min(s.spool.Pending().Size, s.config.pieceSize())
	if st.outweighsBase(next) && !st.upkeepEnded && st.base.BaseID != s.yieldedTo && s.isCramped(ctx, &st, next) {
		s.yieldedTo, s.yieldedAt = st.base.BaseID, time.Now()
		s.monitor.update(func(st *state) { st.cramped = true })
	}
	if !s.monitor.now().cramped || time.Since(s.yieldedAt) > openPatience {
		return false
	}
	s.monitor.pause(ctx, minRetry, func(st *state) bool { return !st.cramped || st.looksAnswered != st.looksAsked })
	return true
}

// isCramped reports whether some more bytes would leave less room than half of the log since the newest base.
func (s *sender) isCramped(ctx context.Context, st *state, next int64) bool {
	storage, ok := s.config.Storage.(measurable)
	return ok && !storage.hasRoom(ctx, next+(st.logSinceBase()+next)/2)
}

func (s *sender) append(ctx context.Context) error {
	was := s.writer.head
	if err := s.writer.append(ctx); err != nil {
		return err
	}
	gap := was.number > 0 && (!was.sound || was.To != s.writer.head.From)
	if gap {
		s.config.Logger.Error("ringshard: the archive has a gap, and cannot restore the time from there to its next base",
			"after", readingAt(s.log.Clock().Timeline, was.Time))
	}
	s.monitor.update(func(st *state) {
		if st.whole() {
			st.beforeGap = was.To.Frames
		}
		st.head = s.writer.head
		st.learn()
		st.advances++
		if gap {
			st.gaps = max(st.gaps, 1)
		}
	})
	return nil
}

// seal lets an empty segment follow the last writes, so that a reader misses them if they are lost.
func (s *sender) seal() {
	if head := s.writer.head; head.From == head.To || s.config.Owned() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), openPatience)
	defer cancel()
	_ = s.writer.append(ctx) // it holds no write
}

func (s *sender) connect(ctx context.Context) error {
	before := s.monitor.now()
	expected := before.expected
	expected.renewing = before.renewing > 0
	found, err := s.writer.connect(ctx, expected)
	if errors.Is(err, ErrAway) || errors.Is(err, ErrForeign) {
		s.monitor.update(func(st *state) { st.connected = false })
	}
	if err != nil {
		return err
	}
	base := found.base
	if st := s.monitor.now(); base == nil && (st.base != nil || !st.connected && s.config.Archive.Mark.Frames > 0) {
		s.config.Logger.Warn("ringshard: the archive has no sound base, and gets a new one")
	}
	s.spool.Advance(found.head.To.Frames)
	s.shapes.retime(func(times []*int64) { s.spool.Meet(found.clock, times) })
	if err := s.checkShape(ctx, base); err != nil {
		s.writer.connected = false
		return err
	}
	s.lookedThoroughly = time.Now()
	s.monitor.update(func(st *state) {
		if !st.connected || st.head != found.head { // or an archive that takes no write would seem to advance
			st.advances++
		}
		st.connected, st.looked = true, time.Now()
		st.head, st.base, st.beforeGap = found.head, base, 0
		if base != nil && base.Time < st.expected.reach.Base { // the lost one may have followed a repair
			st.bypasses++
		}
		if expected.renewing {
			st.expected = expectation{fresh: base == nil}
		}
		st.learn()
	})
	return nil
}

// report notes how a try to write the log has ended.
func (s *sender) report(err error) {
	s.monitor.update(func(st *state) {
		st.diverged = errors.Is(err, errDiverged)
		s.monitor.noteEnd(st, &st.logErr, err, "shipping to the archive")
	})
}

// checkShape makes sure that the archive, whose newest base this is, gets the store's present shape.
func (s *sender) checkShape(ctx context.Context, base *archivefile.Base) error {
	if base == nil { // the next one will have it
		return nil
	}
	archived, err := s.catalog.shapeAt(ctx, base, latest)
	if err != nil && !gone(err) {
		return err
	}
	s.shapes.follow(archived)
	return nil
}

// shipShapes stores the shapes that the log has come to. The log goes first, if only with an
// empty segment, since it decides whose archive this is and carries the timeline.
func (s *sender) shipShapes(ctx context.Context) error {
	for _, shape := range s.shapes.all() {
		if shape.Time > s.writer.head.Time && !s.writer.behind() {
			if err := s.append(ctx); err != nil {
				return err
			}
		}
		if shape.Time > s.writer.head.Time {
			return nil
		}
		shape.Store = s.config.Store
		data, err := shape.Encode()
		if err == nil {
			err = s.catalog.create(ctx, archivefile.ShapeName(shape.Time), data)
		}
		if err != nil && !errors.Is(err, errTaken) { // by an earlier opening's try, since damaged
			return err
		}
		s.shapes.dropFirst()
		s.monitor.advanced()
	}
	return nil
}
