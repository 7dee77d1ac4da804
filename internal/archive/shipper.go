package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	// openPatience is how long each of Connect and Start waits for the archive.
	openPatience = 2 * time.Second
	// baseGrace is how long a closing store waits for a base that the archive can do without.
	baseGrace = 3 * time.Second
)

// Config is what a shipper needs before its store runs.
type Config struct {
	Storage Storage
	Store   manifest.ID
	// Archive is as in the manifest, and Shape is the store's at the opening.
	Archive manifest.Archive
	Shape   backupfile.Header
	// Log has the frames to ship.
	Log *changelog.Log
	// Folder takes the spool's files, and Room grants the room for them. Folder may be nil.
	Folder disk.Folder
	Room   changelog.Room
	Memory int64 // the whole store's budget
	Logger *slog.Logger
	// Owned returns an error once the store has another owner.
	Owned func() error
	// Mounted returns an error if the archive's location lies on a disk that is not mounted.
	Mounted func() error
}

// pieceSize returns about how many bytes make a full segment, or a part of a base.
func (c *Config) pieceSize() int64 { return min(max(c.Memory/64, 64<<10), 4<<20) }

// A Source is the running store, as the maker of bases sees it.
type Source interface {
	// Cut returns the store as it is where an epoch ends, and calls paused at that instant.
	Cut(ctx context.Context, paused func()) (*backup.Instant, error)
	// Amend changes the manifest's Archive, and saves it.
	Amend(ctx context.Context, change func(*manifest.Archive)) error
}

// An env is what all parts of a shipper work with.
type env struct {
	config  Config
	catalog catalog
	log     *changelog.Log
	spool   *changelog.Spool
	monitor *monitor
}

// A Shipper keeps one store's archive up to date. Connect comes once the log has the
// journal's frames, and then Start. After them it is safe for concurrent use.
type Shipper struct {
	*env
	shapes *shapeQueue
	filer  *filer
	sender *sender
	notary *notary
	upkeep *upkeep // nil until Start

	// The loops that use the store's buckets end in Drain, and those that ship in Close.
	storeLoops, shippingLoops loops

	opened uint64 // the count of frames at the opening
	gaveUp bool   // Drain found the archive dead
}

// loops are goroutines that end together.
type loops struct {
	cancels []context.CancelFunc
	running sync.WaitGroup
}

func (l *loops) start(loop func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	l.cancels = append(l.cancels, cancel)
	l.running.Go(func() { loop(ctx) })
}

func (l *loops) stop() {
	for _, cancel := range l.cancels {
		cancel()
	}
	l.running.Wait()
}

// NewRecord returns the manifest's Archive for a store that has had none.
func NewRecord() manifest.Archive {
	return manifest.Archive{Mark: manifest.Mark{Sum: rand.Uint64()}, Fresh: true}
}

// New returns a shipper that has not touched its archive yet.
func New(config Config) *Shipper {
	record := &config.Archive
	e := &env{
		config:  config,
		catalog: catalog{config.Storage},
		log:     config.Log,
		spool: changelog.NewSpool(config.Log, changelog.SpoolConfig{
			Store: config.Store, Folder: config.Folder, Room: config.Room, RunSize: config.pieceSize(),
		}),
		monitor: &monitor{location: record.Location, logger: config.Logger, nudge: make(chan struct{}, 1)},
	}
	e.monitor.state = state{expected: expectationOf(record), noted: expectationOf(record)}
	if record.Stale {
		e.monitor.state.bypasses++
	}
	s := &Shipper{env: e, shapes: newShapeQueue(config.Log, config.Shape, record), filer: newFiler(e)}
	writer := newWriter(e)
	s.sender = &sender{env: e, writer: writer, shapes: s.shapes, appended: config.Log.Notify(0)}
	s.notary = newNotary(e, s.shapes, writer.tags)
	return s
}

// Log returns the change log that the shipper reads.
func (s *Shipper) Log() *changelog.Log { return s.log }

// Connect takes a first look at the archive, and returns ErrForeign if that is another store's.
// One that does not answer soon is left to the background. It also fails if the spool cannot
// be listed, since to go on without that would leave a gap.
func (s *Shipper) Connect(ctx context.Context) error {
	if err := s.spool.Load(); err != nil {
		return fmt.Errorf("list the archive's spool: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, openPatience)
	defer cancel()
	err := s.sender.connect(ctx)
	s.sender.report(err)
	if errors.Is(err, ErrForeign) {
		return err
	}
	return nil
}

// HasBase reports whether the archive was found to have a base.
func (s *Shipper) HasBase() bool { return s.monitor.now().base != nil }

// Note brings up to date all of a manifest's Archive that does not depend on the epoch.
func (s *Shipper) Note(record *manifest.Archive) { s.notary.describe(record) }

// Start sets the loops going. If the archive lacks a base, it gives that a moment,
// so that a small store can be restored to any instant from its opening on.
func (s *Shipper) Start(ctx context.Context, source Source) {
	s.opened = s.log.End().Frames
	s.notary.source = source
	s.upkeep = newUpkeep(s.env, source, s.notary)
	s.shippingLoops.start(s.sender.run)
	s.shippingLoops.start(s.filer.run)
	s.storeLoops.start(s.upkeep.run)
	s.monitor.pause(ctx, openPatience, func(st *state) bool { return st.whole() || st.failures > 0 || st.holds > 0 })
	s.notary.noteReachIfDue(ctx)
	s.storeLoops.start(s.notary.run)
}

// Checkpointing comes before a checkpoint, which must not go on if it fails.
func (s *Shipper) Checkpointing(ctx context.Context, urgent bool) error {
	return s.filer.beforeCheckpoint(ctx, urgent)
}

// Checkpointed makes the frames before m's Epoch safe from a crash, as far as the spool has
// room, and notes in m where that epoch begins. The caller then saves m.
func (s *Shipper) Checkpointed(m *manifest.Manifest) {
	record := *m.Archive
	record.Mark = s.log.EndOf(m.Epoch - 1)
	s.notary.describeClock(&record)
	s.filer.fileThrough(record.Mark.Frames)
	s.notary.describe(&record)
	m.Archive = &record
}

// Reshaped is told of a manifest that is in force, and may have a new shape. It never waits for I/O.
func (s *Shipper) Reshaped(m *manifest.Manifest) {
	if s.shapes.change(backup.Header(m)) {
		s.monitor.wakeSender()
	}
}

// Bypass comes before the buckets are changed without the journal, and done after that. A base
// follows, even if the store crashes meanwhile.
func (s *Shipper) Bypass(ctx context.Context) (done func(), err error) {
	release := s.monitor.hold()
	count := func(st *state) { st.bypasses++ }
	s.monitor.update(count)
	if err := s.notary.save(ctx); err != nil {
		release()
		return nil, err
	}
	return func() {
		s.monitor.update(count)
		release()
	}, nil
}

// Sync returns once the archive can restore every frame so far.
func (s *Shipper) Sync(ctx context.Context) error {
	frames := s.log.End().Frames
	err := s.monitor.wait(ctx, maxTries, func(st *state) bool { return st.has(frames) && !st.needsBase() && s.shapes.isEmpty() })
	if err == nil {
		s.notary.noteReachIfDue(ctx)
	}
	return err
}

// Renew is Sync that makes the archive anew if it is away. It goes on
// from an older copy, after a gap, and never writes to another store's archive.
func (s *Shipper) Renew(ctx context.Context) error {
	defer s.monitor.during(func(st *state) *int { return &st.renewing })()
	s.monitor.distrust()
	return s.Sync(ctx)
}

// Drain comes first when a store closes, while it can still be read. It waits for a base that
// the archive needs for as long as that advances, and briefly for any other. Then bases end,
// and the manifest notes how far the archive has come.
func (s *Shipper) Drain() {
	ctx, frames := context.Background(), s.log.End().Frames
	err := s.monitor.waitWhileAlive(ctx, func(st *state) bool {
		return st.has(frames) && s.shapes.isEmpty() && (!st.needsBase() || st.holds > 0)
	})
	if st := s.monitor.now(); err != nil {
		s.gaveUp = st.logErr != nil || !st.has(frames) || st.looksAnswered != st.looksAsked
	} else {
		s.monitor.pause(ctx, baseGrace, s.upkeep.atRest)
	}
	s.endUpkeep()
	s.notary.noteReach(ctx)
	s.notary.noteIdleTime(ctx)
}

func (s *Shipper) endUpkeep() {
	s.storeLoops.stop()
	s.monitor.update(func(st *state) { st.upkeepEnded = true })
}

// Close ships the last frames, once the journal takes no more. Its error says what the archive lacks.
func (s *Shipper) Close() (err error) {
	defer s.config.Storage.Close()
	if s.upkeep == nil { // it never started
		return nil
	}
	s.endUpkeep()
	frames := s.log.End().Frames
	if !s.gaveUp {
		err = s.monitor.waitWhileAlive(context.Background(), func(st *state) bool { return st.has(frames) })
	}
	s.monitor.update(func(st *state) { st.closed = true })
	s.shippingLoops.stop()
	st := s.monitor.now()
	if st.whole() { // it is too late for a note in the manifest
		s.spool.Release(st.expected.reach.Frames)
	}
	switch {
	case st.diverged && frames == s.opened:
		return nil
	case !st.has(frames):
		err = cmp.Or(st.logErr, err, errStalled)
	case st.needsBase():
		err = cmp.Or(st.baseErr, errNoBase)
	default:
		if err == nil && !s.gaveUp {
			s.sender.seal()
		}
		return nil
	}
	return fmt.Errorf("the store has every write, but the archive %s does not; open the store again when that is mended: %w",
		s.config.Archive.Location, err)
}
