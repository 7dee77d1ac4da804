package store_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
)

// pieces returns a copy of all that the archive holds.
func (s *troubledStore) pieces() map[string]string {
	all := map[string]string{}
	for _, name := range piecesOf(s.archive.Archive, "log", "bases", "parts") {
		all[name] = string(must(s.archive.Archive.Read(ctx, name))(s))
	}
	return all
}

// swap puts other pieces in the archive's place, and returns those that were there.
func (s *troubledStore) swap(pieces map[string]string) map[string]string {
	were := s.pieces()
	s.empty("log", "bases", "parts")
	for name, data := range pieces {
		is(s, s.archive.Archive.Create(ctx, name, []byte(data)), nil)
	}
	return were
}

func (s *troubledStore) reopen(change func(*store.Options)) {
	_ = s.Close() // it fails while the archive does
	s.options.Archive = ""
	change(s.options)
	s.Store = open(s.T, "/simulated", s.options)
}

func asStored(*store.Options) {}

func (s *troubledStore) hasNoGap() {
	s.Helper()
	is(s, s.SyncArchive(ctx), nil)
	equal(s, len(must(store.VerifyArchive(ctx, s.url))(s).Spans), 1)
	s.restores(time.Time{})
}

// impostors are what can stand in an archive's place. Each may write to the store first.
var impostors = map[string]func(*troubledStore) map[string]string{
	"nothing": func(*troubledStore) map[string]string { return nil },
	"an older copy": func(s *troubledStore) map[string]string {
		defer s.write()
		return s.pieces()
	},
	"its log alone": func(s *troubledStore) map[string]string {
		own := s.pieces()
		s.empty("bases", "parts")
		return s.swap(own)
	},
	"its bases alone": func(s *troubledStore) map[string]string {
		own := s.pieces()
		s.empty("log")
		return s.swap(own)
	},
}

func TestAStoreWaitsForItsOwnArchiveAndWritesToNoOther(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	all := map[string]func(*troubledStore) map[string]string{
		"another store's": func(s *troubledStore) map[string]string {
			other := newTroubledStore(s.T, 0)
			other.write() // so that its log is just as long
			return other.pieces()
		},
	}
	for name, impostor := range impostors {
		all[name] = impostor
	}
	for name, impostor := range all {
		for _, reopenings := range []int{0, 2} {
			t.Run(fmt.Sprint(name, "/", reopenings), func(t *testing.T) {
				withTroubledArchive(t, 0, func(s *troubledStore) {
					s.write()
					wrong := impostor(s)
					own := s.swap(wrong)
					says(s, s.SyncArchive(ctx), "put") // although there is nothing to ship
					s.write()
					for range reopenings {
						s.reopen(asStored)
						s.write()
					}
					time.Sleep(time.Hour)
					equal(s, must(s.Stats(ctx))(s).Archive.Error != "", true)
					same(s, s.swap(own), wrong)
					s.hasNoGap()
				})
			})
		}
	}
}

func TestAnArchiveIsMadeAnewWhenThatIsAskedFor(t *testing.T) {
	t.Parallel()
	for name, impostor := range impostors {
		t.Run(name, func(t *testing.T) {
			withTroubledArchive(t, 0, func(s *troubledStore) {
				s.write()
				s.swap(impostor(s))
				s.reopen(func(o *store.Options) { o.Archive = s.url }) // to name it is not to ask
				s.write()
				is(s, s.SyncArchive(ctx), store.ErrUnavailable, "away", "RenewArchive", "archive renew")
				is(s, s.RenewArchive(ctx), nil)
				s.restores(time.Time{})

				s.swap(nil) // and it was asked for only once
				s.reopen(asStored)
				is(s, s.SyncArchive(ctx), store.ErrUnavailable, "away")
			})
		})
	}
}

func TestRenewingLeavesASoundArchiveAndAnotherStoresAlone(t *testing.T) {
	withTroubledArchive(t, 0, func(s *troubledStore) {
		own, others := s.pieces(), newTroubledStore(s.T, 0).pieces()
		is(s, s.RenewArchive(ctx), nil)
		same(s, s.swap(others), own)
		says(s, s.RenewArchive(ctx), "another store")
		same(s, s.swap(own), others)
		s.hasNoGap()
	})
}

func TestTheSpoolOutlivesAnArchiveThatNeverGotABase(t *testing.T) {
	withTroubledArchive(t, 0, func(s *troubledStore) {
		is(s, s.Checkpoint(ctx), nil)
		own := s.swap(nil)
		s.write()
		is(s, s.Checkpoint(ctx), nil)
		s.archive.refuse.Store(new(func(name string) error {
			if strings.HasPrefix(name, "log/") {
				return nil
			}
			return backend.ErrUnavailable
		}))
		is(s, s.RenewArchive(ctx), store.ErrUnavailable)
		equal(s, len(s.swap(own)) > 0, true)
		s.archive.refuse.Store(nil)
		s.reopen(asStored)
		s.hasNoGap()
	})
}

func TestAClosedStoreTellsHowFarItHasShipped(t *testing.T) {
	withTroubledArchive(t, 0, func(s *troubledStore) {
		look := func() *store.ArchiveStats {
			s.reopen(func(o *store.Options) { o.ReadOnly = true })
			defer s.reopen(func(o *store.Options) { o.ReadOnly = false })
			return must(s.Stats(ctx))(s).Archive
		}
		written := time.Now()
		s.write()
		sound := look()
		equal(s, sound.Error, "")
		equal(s, sound.Shipped.Before(written) || sound.Base.IsZero() || sound.Backlog > 0, false)

		s.swap(nil)
		s.write()
		away := look()
		equal(s, strings.Contains(away.Error, "away") && away.Backlog > 0 && away.Lag > 0, true)
		equal(s, away.Shipped.Before(written) || !away.Base.Equal(sound.Base), false)
	})
}

func TestTheRemainsOfABaseDoNotKeepAnArchiveFull(t *testing.T) {
	withTroubledArchive(t, 0, func(s *troubledStore) {
		part := slices.Max(piecesOf(s.archive, "parts"))
		segment, _, _ := strings.Cut(part, "-")
		left := segment + "-1" + part[len(segment)+2:] // of a later base
		is(s, s.archive.Create(ctx, left, []byte("part")), nil)
		s.archive.refuse.Store(new(func(string) error {
			if slices.Contains(piecesOf(s.archive, "parts"), left) {
				return backend.ErrNoSpace
			}
			return nil
		}))
		s.write()
		s.hasNoGap()
	})
}
