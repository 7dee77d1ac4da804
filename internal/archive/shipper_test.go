package archive

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A roomFunc says what is spare, and books nothing.
type roomFunc func() int64

func (r roomFunc) Spare() int64             { return r() }
func (roomFunc) Take(int64) (func(), error) { return func() {}, nil }

func newShipper(t *testing.T, home disk.Folder) *Shipper {
	return New(Config{
		Storage: folder(t.TempDir()), Store: manifest.ID{1}, Archive: NewRecord(), Epoch: 1, Folder: home, Room: roomFunc(func() int64 { return 1 << 20 }),
		Logger: slog.New(slog.DiscardHandler), Now: time.Now, Owned: func() error { return nil }, Mounted: func() error { return nil },
	})
}

func TestWithoutSpoolFilesACheckpointShipsFirstButNeverWaitsLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShipper(t, nil)
		waited := func(urgent bool) time.Duration {
			began := time.Now()
			s.Appended([]byte("a frame"))
			s.Checkpointing(t.Context(), urgent)
			return time.Since(began)
		}
		assert.Equal(t, s.Connect(t.Context()), nil)
		s.shipping.start(s.ship)
		for range 3 {
			assert.Equal(t, waited(false), 0)
			assert.Equal(t, s.Status().Backlog, 0)
		}
		s.shipping.stop() // as if the archive had stalled
		assert.Equal(t, waited(true), 100*time.Millisecond)
		assert.Equal(t, waited(false), 800*time.Millisecond)
		time.Sleep(openPatience)
		assert.Equal(t, waited(false), 0)
	})
}

func TestASpoolThatOverflowsKeepsItsFiles(t *testing.T) {
	s := newShipper(t, disk.Dir(t.TempDir()))
	s.report(ErrAway)
	for _, size := range []int{100, 5 << 20, 5 << 20} {
		s.Appended(make([]byte, size))
		s.fileThrough(s.spool.span().to)
	}
	assert.Equal(t, s.Status().Gaps, 1)
	assert.Equal(t, s.spool.span().size, 0)
	assert.Equal(t, len(assert.Must(s.spool.next(s.config.Archive.Mark))(t).Frames), 1)
}
