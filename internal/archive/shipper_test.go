package archive

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

// A fixedRoom always has so many bytes to spare.
type fixedRoom int64

func (r fixedRoom) Spare() int64             { return int64(r) }
func (fixedRoom) Take(int64) (func(), error) { return func() {}, nil }

func inMemory() Storage { return faults.NewMachine(0).NewArchive() }

func newShipper(storage Storage, home disk.Folder) *Shipper {
	record, logger := NewRecord(), slog.New(slog.DiscardHandler)
	return New(Config{
		Storage: storage, Store: manifest.ID{1}, Archive: record, Folder: home, Room: fixedRoom(1 << 20), Logger: logger,
		Log:   changelog.New(changelog.Config{Epoch: 1, Start: record.Mark, Now: time.Now, Logger: logger}),
		Owned: func() error { return nil }, Mounted: func() error { return nil },
	})
}

// file appends a frame of some size, and has it filed as a checkpoint would.
func file(s *Shipper, size int) {
	s.log.Appended(make([]byte, size))
	s.filer.fileThrough(s.log.End().Frames)
}

func TestWithoutSpoolFilesACheckpointShipsFirstButNeverWaitsLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShipper(inMemory(), nil)
		waited := func(urgent bool) time.Duration {
			began := time.Now()
			s.log.Appended([]byte("a frame"))
			assert.Is(t, s.Checkpointing(t.Context(), urgent), nil)
			return time.Since(began)
		}
		assert.Equal(t, s.Connect(t.Context()), nil)
		s.shippingLoops.start(s.sender.run)
		for range 3 {
			assert.Equal(t, waited(false), 0)
			assert.Equal(t, s.Status().Backlog, 0)
		}
		s.shippingLoops.stop() // as if the archive had stalled
		assert.Equal(t, waited(true), 100*time.Millisecond)
		assert.Equal(t, waited(false), 800*time.Millisecond)
		time.Sleep(openPatience)
		assert.Equal(t, waited(false), 0)
	})
}

func TestASpoolThatOverflowsKeepsItsFiles(t *testing.T) {
	s := newShipper(inMemory(), disk.Dir(t.TempDir()))
	s.sender.report(ErrAway)
	for _, size := range []int{100, 5 << 20, 5 << 20} {
		file(s, size)
	}
	assert.Equal(t, s.Status().Gaps, 1)
	assert.Equal(t, s.log.Recent().Size, 0)
	assert.Equal(t, len(assert.Must(s.spool.Next(s.config.Archive.Mark))(t).Frames), 1)
}

func TestOnlyASpoolThatPilesUpOverflows(t *testing.T) {
	for failure, holds := range map[error]int{nil: 7, ErrAway: 1} {
		s := newShipper(inMemory(), nil)
		s.sender.report(failure)
		for count := 1; count <= holds+1; count++ {
			file(s, 5<<20) // more than the log's whole share of memory
			assert.Equal(t, s.Status().Gaps > 0, count > holds)
		}
	}
}

func TestNoFrameIsDroppedWhileABucketWaitsForItsRebuild(t *testing.T) {
	s := newShipper(inMemory(), nil)
	s.sender.report(ErrAway)
	release := s.History().Hold()
	file(s, 5<<20)
	assert.Is(t, s.Checkpointing(t.Context(), false), nil)
	file(s, 5<<20)
	assert.Equal(t, s.spool.Pending().From, 0)
	assert.Is(t, s.Checkpointing(t.Context(), false), backend.ErrUnavailable, "a rebuild needs", "away")
	release()
	assert.Is(t, s.Checkpointing(t.Context(), false), nil)
}

func TestShapesOutliveAnOpeningInTheManifest(t *testing.T) {
	s, three := newShipper(inMemory(), nil), backupfile.Header{Buckets: 3}
	assert.Equal(t, s.shapes.change(three), true)
	assert.Equal(t, s.shapes.change(three), false)
	var record manifest.Archive
	s.Note(&record)
	again := newShapeQueue(s.log, three, &record)
	again.follow(backupfile.Header{})
	assert.Equal(t, len(again.all()), 1)
	assert.Equal(t, record.Time, again.all()[0].Time)
}

type metered struct{ Storage }

func (metered) Metered() {}

func TestAMeteredArchiveIsTrustedOnlyBrieflyAndNeverWithALastCopy(t *testing.T) {
	for name, between := range map[string]func(*Shipper){
		"later":            func(*Shipper) { time.Sleep(meteredTrust) },
		"during a rebuild": func(s *Shipper) { s.History().Hold() },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				machine := faults.NewMachine(0)
				s := newShipper(metered{machine.NewArchive()}, nil)
				ship := func() int {
					before := machine.Calls()
					s.log.Appended([]byte("a frame"))
					assert.Is(t, s.sender.step(t.Context()), nil)
					return machine.Calls() - before
				}
				ship()
				assert.Equal(t, ship(), 1)
				between(s)
				assert.Equal(t, ship() > 1, true)
			})
		})
	}
}

func TestOnlyTheStoresOwnArchiveIsPruned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, old := newShipper(inMemory(), nil), archivefile.BaseID{Segment: 1, Time: 1}
		assert.Is(t, s.catalog.Create(t.Context(), old.PartName(0), []byte("a part")), nil)
		assert.Is(t, s.catalog.Create(t.Context(), archivefile.BaseID{Segment: 2, Time: 2}.Name(), []byte("a base")), nil)
		s.shippingLoops.start(s.sender.run)
		defer s.shippingLoops.stop()
		assert.Is(t, pruner{s.env}.prune(t.Context()), nil)
		assert.Is(t, assert.ErrorOf(s.catalog.Read(t.Context(), old.PartName(0))), nil)
	})
}
