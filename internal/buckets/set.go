// Package buckets is a store's open buckets, the manifest that describes them, and
// the routing that says which of them holds a key.
//
// There are two ways in. Readers load a [View], which never changes, and take no
// lock that a writer holds for long. Whatever changes a bucket or the manifest runs
// inside [Set.WithWriteLock], which lends it the one [Writer]. So a checkpoint's
// commits and the steps of a move take turns, and never overlap.
//
// A bucket's life, and what becomes of one whose disk goes, is in life.go. How work is
// shared among disks and servers is in lanes.go.
//
// The manifest is replaced whole, and is the root of all that a crash leaves:
//
//   - A bucket is listed in it before the bucket is created, and is removed before
//     it is unlisted. So no bucket is ever without a manifest that knows of it.
//   - Each save notes every bucket's last durable commit, and each commit notes the
//     manifest's generation. So Open refuses an older copy of either.
//   - A checkpoint saves it before its first commit, too. So in a copy of a live store,
//     a bucket has no write that the manifest and the journal beside it lack.
//   - A save or a commit that fails may still have taken effect. [Writer.Recover]
//     settles that, and comes before any other write to a bucket.
package buckets

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// Config is what the buckets need from their store.
type Config struct {
	Home     home.Home
	Places   *locator.Resolver
	Logger   *slog.Logger
	Memory   int64 // the whole store's budget
	ReadOnly bool
	Partial  bool       // go on without the buckets that cannot be reached
	Search   []string   // where to look for buckets that have moved
	Owner    disk.Owner // who gets the files that root makes
}

// A Set is safe for concurrent use.
type Set struct {
	*router
	writeLock ctxmutex.Mutex
	writer    *Writer
	closing   chan struct{}
	held      atomic.Pointer[record.Tally]
}

// Config returns what the set was opened with.
func (s *Set) Config() Config { return s.writer.Config }

// Closing returns a channel that Close closes.
func (s *Set) Closing() <-chan struct{} { return s.closing }

// WithWriteLock runs work while nothing else writes. Work must not keep the Writer.
func (s *Set) WithWriteLock(ctx context.Context, work func(*Writer) error) error {
	s.writer.waiting.Add(1)
	err := s.writeLock.Lock(ctx)
	s.writer.waiting.Add(-1)
	if err != nil {
		return err
	}
	defer s.writeLock.Unlock()
	select {
	case <-s.closing:
		return backend.ErrClosed
	default:
		defer s.noteHeld()
		return work(s.writer)
	}
}

// Held returns the sum of the buckets' tallies, as it was when the write lock was last released.
// It takes no lock. The copies of a step that has failed count too.
func (s *Set) Held() record.Tally { return *s.held.Load() }

func (s *Set) noteHeld() {
	var total record.Tally
	for _, b := range s.writer.buckets {
		total = total.Plus(b.Meta().Tally)
	}
	s.held.Store(&total)
}

// CheckFiles returns an error if a bucket, the manifest or the journal has been deleted
// or replaced since Open. The last two are put back, and reported only once.
func (s *Set) CheckFiles(ctx context.Context) error {
	return s.WithWriteLock(ctx, func(w *Writer) error { return w.checkFiles(ctx) })
}

// Close waits for the write lock and closes the buckets, but not the home.
func (s *Set) Close() error {
	return s.WithWriteLock(context.Background(), func(w *Writer) (err error) {
		close(s.closing)
		if !w.ReadOnly {
			err = w.checkFiles(context.Background())
		}
		// Note the last commits of an unfinished move, so that an older copy of a source shows.
		if w.unsaved || (w.manifest.Move != nil && w.amended) {
			err = errors.Join(err, w.Save(context.Background(), w.manifest))
		}
		return errors.Join(err, CloseAll(w.buckets), CloseAll(w.Roster.successors))
	})
}
