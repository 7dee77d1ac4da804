package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	// shipEvery leaves a segment the rest of a second to arrive.
	shipEvery = 800 * time.Millisecond
	// A failed try is repeated after minRetry, and then ever later, up to maxRetry.
	minRetry, maxRetry = 50 * time.Millisecond, 5 * time.Second
	// openPatience is how long each of Connect and Start waits for the archive.
	openPatience = 2 * time.Second
	maxTerms     = 64
)

// Config is what a shipper needs before its store runs.
type Config struct {
	Storage Storage
	Store   manifest.ID
	// Archive and Epoch are as in the manifest.
	Archive manifest.Archive
	Epoch   uint64
	// Shape is the store's at the opening.
	Shape backupfile.Header
	// Folder takes the spool's files, and Room grants the room for them. Folder may be nil.
	Folder disk.Folder
	Room   Room
	Memory int64 // the whole store's budget
	Logger *slog.Logger
	Now    func() time.Time
	// Owned returns an error once the store has another owner.
	Owned func() error
	// Mounted returns an error if the archive's location lies on a disk that is not mounted.
	Mounted func() error
}

// A Source is the running store, as the maker of bases sees it.
type Source interface {
	// Cut returns the store as it is where an epoch ends, and calls paused at that instant.
	Cut(ctx context.Context, paused func()) (*backup.Instant, error)
	// Amend changes the manifest's Archive, and saves it.
	Amend(ctx context.Context, change func(*manifest.Archive)) error
	// Size returns about how many bytes a base would hold.
	Size(ctx context.Context) (int64, error)
}

// A Shipper keeps one store's archive up to date. Replayed, Connect and Start come first and
// in that order. After them it is safe for concurrent use.
type Shipper struct {
	config Config
	source Source
	spool  *spool
	log    logWriter // the shipping loop's alone, once that runs
	notary notary
	monitor

	appended, crowded chan struct{} // for the shipping loop and the filing loop
	shipping, basing  loops
	opened            uint64       // the count of frames at the opening
	clockNoted        atomic.Int64 // the last time that went to the manifest
	gaveUp            bool         // Drain found the archive dead
}

// loops are goroutines that end together.
type loops struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func (l *loops) start(loop func(context.Context)) { l.running.Go(func() { loop(l.ctx) }) }

func (l *loops) stop() {
	l.cancel()
	l.running.Wait()
}

func poke(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// NewRecord returns the manifest's Archive for a store that has had none.
func NewRecord() manifest.Archive {
	return manifest.Archive{Mark: manifest.Mark{Sum: rand.Uint64()}, Fresh: true}
}

// New returns a shipper at the start of the journal's oldest live epoch, with a new term.
func New(config Config) *Shipper {
	s := &Shipper{config: config, appended: make(chan struct{}, 1), crowded: make(chan struct{}, 1)}
	clock := newClock(timeline.Resume(config.Archive.Time, config.Archive.Clock), config.Now, func(from, to time.Time) {
		config.Logger.Warn("ringshard: the clock was set back, so the instants between these two can be ambiguous in a restore",
			"archive", config.Archive.Location, "from", from, "to", to)
	})
	s.spool = &spool{
		tail: newTail(config.Epoch, config.Archive.Mark, clock), store: config.Store, folder: config.Folder, room: config.Room,
		piece: min(max(config.Memory/64, 64<<10), 4<<20), inMemory: max(config.Memory/4, 4<<20),
	}
	s.clockNoted.Store(cmp.Or(config.Archive.Time, config.Now().UnixNano()))
	s.spool.shape, s.spool.shapes = config.Shape, notedShapes(&config.Archive)
	terms := slices.Clone(config.Archive.Terms)
	if len(terms) >= maxTerms { // the first is the last that is known to have shipped
		terms = slices.Delete(terms, 1, 2)
	}
	s.log = logWriter{catalog: catalog{config.Storage}, spool: s.spool, terms: append(terms, rand.Uint64()|1), mounted: config.Mounted}
	s.notary = notary{monitor: &s.monitor, spool: s.spool, save: func(ctx context.Context) error { return s.source.Amend(ctx, s.Note) }}
	s.state.expected = expectationOf(&config.Archive)
	s.state.noted = s.state.expected
	if config.Archive.Stale {
		s.state.changes++
	}
	s.shipping.ctx, s.shipping.cancel = context.WithCancel(context.Background())
	s.basing.ctx, s.basing.cancel = context.WithCancel(context.Background())
	return s
}

// Replayed takes a frame that the journal held at the opening, and may keep it. The journal
// has no times, so written is the earliest instant by which it is known to have been there.
func (s *Shipper) Replayed(epoch uint64, payload []byte, written time.Time) {
	if epoch > s.spool.epoch {
		s.spool.rotate()
	}
	s.spool.replay(payload, written)
}

// Connect takes a first look at the archive, and returns ErrForeign if that is another store's.
// One that does not answer soon is left to the background. It also fails if the spool cannot
// be listed, since to go on without that would leave a gap.
func (s *Shipper) Connect(ctx context.Context) error {
	if err := s.spool.load(); err != nil {
		return fmt.Errorf("list the archive's spool: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, openPatience)
	defer cancel()
	err := s.connect(ctx)
	if s.report(err); errors.Is(err, ErrForeign) {
		return err
	}
	return nil
}

// Start sets the loops going. If the archive lacks a base, it gives that a moment,
// so that a small store can be restored to any instant from its opening on.
func (s *Shipper) Start(ctx context.Context, source Source) {
	s.source, s.opened = source, s.spool.span().to
	s.shipping.start(s.ship)
	s.shipping.start(s.file)
	s.basing.start(s.makeBases)
	s.pause(ctx, openPatience, func(st *state) bool { return st.whole() || st.failures > 0 || st.holds > 0 })
	s.notary.noteIfDue(ctx)
	s.basing.start(s.notary.run)
}

// Appended takes a frame that the journal has made durable. It never waits for I/O.
func (s *Shipper) Appended(payload []byte) {
	if s.spool.add(bytes.Clone(payload)) > 4*s.spool.piece {
		poke(s.crowded)
	}
	poke(s.appended)
}

// Rotated notes that the journal has begun its next epoch.
func (s *Shipper) Rotated() { s.spool.rotate() }

// Checkpointed makes the frames before m's Epoch safe from a crash, as far as the spool has
// room, and notes in m where that epoch begins. The caller then saves m.
func (s *Shipper) Checkpointed(m *manifest.Manifest) {
	record := *m.Archive
	record.Mark = s.spool.endOf(m.Epoch - 1)
	s.noteClock(&record)
	s.fileThrough(record.Mark.Frames)
	s.Note(&record)
	m.Archive = &record
}

// Note brings up to date all of a manifest's Archive that does not depend on the epoch.
func (s *Shipper) Note(record *manifest.Archive) {
	st, terms := s.now(), s.log.terms
	record.Terms, record.Stale = terms[max(0, slices.Index(terms, st.head.Term)):], st.changes != st.based
	record.Fresh, record.Reach = st.expected.fresh, st.expected.reach
	s.noteShapes(record)
}

func (s *Shipper) fileThrough(frames uint64) {
	if gap, err := s.spool.file(frames, s.keepsUp()); gap {
		s.config.Logger.Error("ringshard: the archive is too far behind, and will have a gap until its next base",
			"archive", s.config.Archive.Location, "error", err)
		s.update(func(st *state) { st.gaps++ })
	}
}

// keepsUp reports whether the archive works, and no write has waited long for it.
func (s *Shipper) keepsUp() bool { return s.now().logErr == nil && s.Status().Lag <= closePatience }

// file keeps the spool's memory small while the archive is slow.
func (s *Shipper) file(ctx context.Context) {
	for {
		select {
		case <-s.crowded:
		case <-ctx.Done():
			return
		}
		if held := s.spool.span(); held.size > 4*s.spool.piece {
			s.fileThrough(held.to)
		}
		s.pause(ctx, minRetry, func(*state) bool { return false })
	}
}

// ship appends to the log: at once after a quiet time, and then every shipEvery.
func (s *Shipper) ship(ctx context.Context) {
	retries := backoff.ExponentialBackOff{InitialInterval: minRetry, Multiplier: 2, MaxInterval: maxRetry}
	for ctx.Err() == nil && !s.now().foreign {
		if st := s.now(); !s.wanted(&st) && st.logErr == nil && !s.behind() {
			select {
			case <-s.appended:
			case <-ctx.Done():
			}
			continue
		}
		began, hurried := time.Now(), s.now().hurried
		slow := time.AfterFunc(closePatience, func() {
			s.config.Logger.Error("ringshard: the archive is slow or does not answer", "archive", s.config.Archive.Location)
		})
		err := s.step(ctx)
		slow.Stop()
		if ctx.Err() != nil {
			return
		}
		if s.report(err); err != nil {
			rest := retries.NextBackOff()
			if s.now().hurried > 0 {
				rest = min(rest, 4*minRetry)
			}
			s.pause(ctx, rest, func(st *state) bool { return st.hurried > hurried })
			continue
		}
		retries.Reset()
		if len(s.spool.filed()) == 0 && s.spool.span().size < s.spool.piece {
			s.gather(ctx, shipEvery-time.Since(began))
		}
	}
}

// wanted reports whether a caller waits for a segment, or for a look at the archive.
func (s *Shipper) wanted(st *state) bool {
	return (st.hurried > 0 && s.behind()) || st.answered != st.asked
}

// gather lets frames collect for a time, unless they fill a segment or someone waits for them.
func (s *Shipper) gather(ctx context.Context, d time.Duration) {
	const look = 50 * time.Millisecond
	for end := time.Now().Add(d); time.Until(end) > 0 && ctx.Err() == nil && s.spool.span().size < s.spool.piece; {
		s.pause(ctx, min(look, time.Until(end)), s.wanted)
		if st := s.now(); s.wanted(&st) {
			return
		}
	}
}

// step looks whether the archive is still there, and then ships one segment and any shapes, as far as they are due.
func (s *Shipper) step(ctx context.Context) error {
	asked := s.now().asked
	if err := s.config.Owned(); err != nil {
		return err
	}
	if err := s.recheck(ctx); err != nil {
		return err
	}
	if !s.log.connected {
		if err := s.connect(ctx); err != nil {
			return err
		}
	}
	s.update(func(st *state) { st.answered = asked })
	if s.log.behind() {
		if err := s.append(ctx); err != nil {
			return err
		}
	}
	return s.shipShapes(ctx)
}

// recheck has the writer connect again if the archive has lost what it is believed to hold.
func (s *Shipper) recheck(ctx context.Context) error {
	st := s.now()
	if !s.log.connected || !s.log.head.sound {
		return nil
	}
	thorough := time.Since(st.checked) >= recheckEvery
	intact, err := s.log.intact(ctx, st.base, thorough)
	if err != nil {
		return err
	}
	s.log.connected = intact
	s.update(func(st *state) {
		if st.connected = intact; thorough {
			st.checked = time.Now()
		}
	})
	return nil
}

func (s *Shipper) append(ctx context.Context) error {
	was := s.log.head
	if err := s.log.append(ctx); err != nil {
		return err
	}
	gap := was.number > 0 && (!was.sound || was.To != s.log.head.From)
	if gap {
		_, line := s.spool.lastTime()
		s.config.Logger.Error("ringshard: the archive has a gap, and cannot restore the time from there to its next base",
			"archive", s.config.Archive.Location, "after", timeOf(line.Reading(was.Time)))
	}
	s.update(func(st *state) {
		if st.whole() {
			st.reach = was.To.Frames
		}
		st.head = s.log.head
		st.learn()
		if st.advances++; gap {
			st.gaps = max(st.gaps, 1)
		}
	})
	return nil
}

func (s *Shipper) connect(ctx context.Context) error {
	before := s.now()
	expected := before.expected
	expected.renewing = before.renewing > 0
	base, err := s.log.connect(ctx, expected)
	if errors.Is(err, ErrAway) || errors.Is(err, ErrForeign) {
		s.update(func(st *state) { st.connected = false })
	}
	if err != nil {
		return err
	}
	if st := s.now(); base == nil && (st.base != nil || !st.connected && s.config.Archive.Mark.Frames > 0) {
		s.config.Logger.Warn("ringshard: the archive has no sound base, and gets a new one", "archive", s.config.Archive.Location)
	}
	s.spool.shipped(s.log.head.To.Frames)
	s.spool.meet(s.log.clock, len(s.spool.filed()) > 0)
	if err := s.checkShape(ctx, base); err != nil {
		s.log.connected = false
		return err
	}
	s.update(func(st *state) {
		if !st.connected || st.head != s.log.head { // or an archive that takes no write would seem to advance
			st.advances++
		}
		st.connected, st.checked, st.head, st.base, st.reach = true, time.Now(), s.log.head, base, 0
		if base != nil && base.Time < st.expected.reach.Base { // the lost one may have followed a repair
			st.changes++
		}
		if expected.renewing && base == nil {
			st.expected = expectation{fresh: true}
		} else if expected.renewing {
			st.expected = expectation{}
		}
		st.learn()
	})
	return nil
}

// report notes how a try to write the log has ended.
func (s *Shipper) report(err error) {
	s.update(func(st *state) {
		st.foreign = errors.Is(err, errDiverged)
		s.noteEnd(st, &st.logErr, err, "shipping to the archive")
	})
}

// noteEnd keeps the result of a try, and logs the start and the end of a run of failures.
func (s *Shipper) noteEnd(st *state, last *error, err error, job string) {
	switch err = adviseIfFull(err); {
	case err != nil && (*last == nil || errors.Is(err, errDiverged)):
		s.config.Logger.Error("ringshard: "+job+" failed", "archive", s.config.Archive.Location, "error", err)
	case err == nil && *last != nil:
		s.config.Logger.Info("ringshard: "+job+" works again", "archive", s.config.Archive.Location)
	}
	if *last = err; err != nil {
		st.failures++
	}
}

func timeOf(nanoseconds int64) (t time.Time) {
	if nanoseconds != 0 {
		t = time.Unix(0, nanoseconds).UTC()
	}
	return t
}

// Replay passes to visit, in order, the records of a base and then every op up to the end of
// an epoch that is frozen or dead. The ops may be kept, but each pins a piece of a few MiB.
func (s *Shipper) Replay(ctx context.Context, epoch uint64, visit Visitor) error {
	defer s.Hold()()
	if err := s.awaitLog(ctx, epoch); err != nil {
		return err
	}
	r := NewReader(s.config.Storage, s.config.Memory)
	return r.throughEpoch(ctx, s.config.Store, epoch, s.spool.endOf(epoch), s.now().head, visit)
}
