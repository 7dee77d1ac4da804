package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
)

const (
	// A closing store gives up on its archive after closeTries failures, or closePatience,
	// with nothing stored meanwhile.
	closeTries    = 3
	closePatience = 10 * time.Second
	// baseGrace is how long a closing store waits for a base that the archive can do without.
	baseGrace = 3 * time.Second
)

var (
	errNoBase  = errors.New("the archive cannot restore the newest writes until its next base is complete")
	errStalled = fmt.Errorf("%w: the archive has not answered for %v", backend.ErrUnavailable, closePatience)
)

// during adds one to a count of the state until the function that it returns is called.
func (s *Shipper) during(count func(*state) *int) (end func()) {
	s.update(func(st *state) { *count(st)++ })
	return sync.OnceFunc(func() { s.update(func(st *state) { *count(st)-- }) })
}

func (s *Shipper) hurry() (end func()) {
	defer poke(s.appended)
	return s.during(func(st *state) *int { return &st.hurried })
}

// Hold keeps pieces from being pruned, and bases from being begun, until release is called.
func (s *Shipper) Hold() (release func()) {
	return s.during(func(st *state) *int { return &st.holds })
}

// wait hurries the log until the archive has been seen to be there, and wanted is satisfied.
// It gives up after some failed tries in a row, unless room is being made for them.
func (s *Shipper) wait(ctx context.Context, tries int, wanted func(*state) bool) error {
	var look int
	s.update(func(st *state) {
		st.asked++
		look = st.asked
	})
	done := func(st *state) bool { return st.answered >= look && wanted(st) }
	defer s.hurry()()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.shipping.ctx, cancel)()
	// The loop that makes room waits with fewer tries, and must not wait for itself.
	cleared, patient := s.now().cleared, tries >= closeTries && s.basing.ctx.Err() == nil
	for last := s.now(); ; {
		failed := func(st *state) bool {
			roomMayCome := patient && st.mayGetRoom(cleared)
			// What has advanced since may be the room for which those tries failed.
			stuck := st.failures >= last.failures+tries && st.advances == last.advances
			return st.foreign || (stuck && !roomMayCome)
		}
		st, err := s.until(ctx, func(st *state) bool {
			return done(st) || failed(st) || st.advances != last.advances
		})
		switch failure := cmp.Or(st.logErr, st.baseErr); {
		case err != nil && s.shipping.ctx.Err() != nil:
			return backend.ErrClosed
		case err != nil, !st.foreign && done(&st):
			return err
		case failure != nil && failed(&st):
			return fmt.Errorf("the archive %s: %w", s.config.Archive.Location, failure)
		case st.baseErr != nil: // a base that fails late has stored something each time
			st.failures = last.failures
		}
		last = st
	}
}

// waitWhileAlive is wait that also gives up on an archive that stalls.
func (s *Shipper) waitWhileAlive(ctx context.Context, done func(*state) bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var watchdog sync.WaitGroup
	defer watchdog.Wait()
	defer cancel(nil)
	watchdog.Go(func() {
		for ctx.Err() == nil {
			last := s.now().advances
			advanced := func(st *state) bool { return st.advances != last }
			if s.pause(ctx, closePatience, advanced); s.now().advances == last {
				cancel(errStalled)
			}
		}
	})
	err := s.wait(ctx, closeTries, done)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// Await returns once a base and the log hold all of an epoch that is frozen or dead. It fails
// if the archive does, or if it needs a base that is not on its way: making one takes a
// checkpoint, which the caller may be in.
func (s *Shipper) Await(ctx context.Context, epoch uint64) error {
	err := s.tryLog(ctx, epoch)
	if st := s.now(); err == nil && !st.whole() && (st.reach == 0 || st.reach < s.spool.endOf(epoch).Frames) {
		return fmt.Errorf("%w: the archive %s has a gap, or no sound base", backend.ErrUnavailable, s.config.Archive.Location)
	}
	return err
}

// awaitLog is tryLog for a reader, which waits out a passing fault. A checkpoint must not.
func (s *Shipper) awaitLog(ctx context.Context, epoch uint64) error {
	p := newPatient(s.config.Storage)
	p.answered.Store(s.now().connected)
	return p.persist(ctx, func() (bool, error) { return true, s.tryLog(ctx, epoch) })
}

// tryLog returns once the archive has all that it will get of an epoch. Only
// a reader can tell whether a gap comes before or after that epoch's end.
func (s *Shipper) tryLog(ctx context.Context, epoch uint64) error {
	frames := s.spool.endOf(epoch).Frames
	return s.waitWhileAlive(ctx, func(st *state) bool { return st.has(frames) && (st.whole() || !st.basing) })
}

// Checkpointing comes before a checkpoint, which ends the journal's copy of its frames. Without
// a folder to file them in, a crash would then leave a gap, so they are shipped first. That
// gets a moment, shorter if the checkpoint is urgent, and none if the archive is failing or behind.
// A tail that has outgrown its memory gets longer, since more writes would make it overflow.
func (s *Shipper) Checkpointing(ctx context.Context, urgent bool) {
	held := s.spool.span()
	frames, patience := held.to, shipEvery
	switch {
	case held.size > s.spool.inMemory && s.keepsUp() && (s.config.Folder == nil || !s.spool.fits(held.size)):
		patience = openPatience
	case s.config.Folder != nil || s.Status().Lag > openPatience:
		return
	case urgent:
		patience /= 8
	}
	defer s.hurry()()
	s.pause(ctx, patience, func(st *state) bool { return st.has(frames) || st.logErr != nil })
}

// HasBase reports whether the archive was found to have a base.
func (s *Shipper) HasBase() bool { return s.now().base != nil }

// Sync returns once the archive can restore every frame so far.
func (s *Shipper) Sync(ctx context.Context) error {
	frames := s.spool.endOf(math.MaxUint64).Frames
	err := s.wait(ctx, closeTries, func(st *state) bool { return st.has(frames) && !st.needsBase() && !s.spool.hasShapes() })
	if err == nil {
		s.notary.noteIfDue(ctx)
	}
	return err
}

// Drain comes first when a store closes, while it can still be read. It waits for a base that
// the archive needs for as long as that advances, and briefly for any other. Then bases end,
// and the manifest notes how far the archive has come.
func (s *Shipper) Drain() {
	ctx, frames := context.Background(), s.spool.span().to
	defer s.noteIdleTime(ctx)
	defer s.notary.note(ctx)
	defer s.basing.stop()
	err := s.waitWhileAlive(ctx, func(st *state) bool {
		return st.has(frames) && !s.spool.hasShapes() && (!st.needsBase() || st.holds > 0)
	})
	if st := s.now(); err != nil {
		s.gaveUp = st.logErr != nil || !st.has(frames) || st.answered != st.asked
		return
	}
	s.pause(ctx, baseGrace, func(st *state) bool { return !st.basing && (st.baseErr != nil || !s.due(st)) })
}

// Close ships the tail, once the journal takes no more frames. Its error says what the archive lacks.
func (s *Shipper) Close() (err error) {
	defer s.config.Storage.Close()
	s.basing.stop()
	frames := s.spool.span().to
	if s.source != nil && !s.gaveUp {
		err = s.waitWhileAlive(context.Background(), func(st *state) bool { return st.has(frames) })
	}
	s.shipping.stop()
	st := s.now()
	if s.source != nil && st.whole() { // it is too late for a note in the manifest
		s.spool.release(st.expected.reach.Frames)
	}
	switch {
	case s.source == nil, st.foreign && frames == s.opened:
		return nil
	case !st.has(frames):
		err = cmp.Or(st.logErr, err, errStalled)
	case st.needsBase():
		err = cmp.Or(st.baseErr, errNoBase)
	default:
		// An empty segment follows the last writes, so that a reader misses them if they are lost.
		if err == nil && !s.gaveUp && st.head.From != st.head.To && s.config.Owned() == nil {
			ctx, cancel := context.WithTimeout(context.Background(), openPatience)
			defer cancel()
			_ = s.log.append(ctx) // it holds no write
		}
		return nil
	}
	return fmt.Errorf("the store has every write, but the archive %s does not; open the store again when that is mended: %w", s.config.Archive.Location, err)
}
